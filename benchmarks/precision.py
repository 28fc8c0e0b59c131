"""Precision fits, beside plain LAPACK and beside rabbit; a large combination; many formulas."""

import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from generated_models import (
    card_with_a_formula_in_each_bin,
    combination,
    formula_in_each_bin,
    precision_fit,
    precision_workspace,
)
from release import released
from scipy import linalg
from timing import header, printed, row, timed

import pyhf_gvm

EPSILON = {"*": 0.3}
# From plain numpy: μ, its error and the deviance; and with ε, μ and its uncorrected interval.
VALUES = {
    (288, 400): (1.043971, 0.092126, 274.3545, 1.044327, 0.94663, 1.14154),
    (1000, 1000): (1.077555, 0.088684, 910.9558, 1.078853, 0.99154, 1.16642),
    (2880, 4000): (1.168881, 0.103943, 2871.1581, 1.161442, 1.06023, 1.26286),
}
LAST_DIGITS = 1e-6, 1e-6, 1e-4, 1e-6, 1e-5, 1e-5
RABBIT = "rabbit-fit==0.2.5", "tensorflow-cpu", "tensorflow-probability", "tf-keras"
RABBIT += "wums[pickling]", "hist", "h5py", "hdf5plugin"


def floor(counts, bulk, slopes):
    """The Gaussian fit with its curvature: two factorisations and five steps. Returns μ and σ."""
    constrained = np.r_[0.0, np.ones(len(slopes) - 1)]

    def factorised(expected):
        matrix = linalg.blas.dsyrk(1.0, (slopes * (np.sqrt(counts) / expected)).T, trans=1)
        matrix[np.diag_indices_from(matrix)] += constrained
        return linalg.cholesky(matrix, overwrite_a=True, check_finite=False), False

    root, x = factorised(counts), 1 - constrained
    for _ in range(5):
        gradient = slopes @ (1 - counts / (bulk + x @ slopes)) + constrained * x
        x = x - linalg.cho_solve(root, gradient, check_finite=False)
    along = linalg.cho_solve(factorised(bulk + x @ slopes), 1 - constrained, check_finite=False)
    return x[0], along[0] ** 0.5


def _loaded(workspace):
    """With the arrays of the model built. No factorisation outlives a call."""
    model = workspace.model()
    pyhf_gvm.fit(workspace, model)
    return workspace, model


def _in_floors(bins, systematics):
    arrays = precision_fit(bins, systematics)
    workspace = pyhf_gvm.Workspace(precision_workspace(**arrays))
    plain, uncertain = _loaded(workspace), _loaded(workspace.with_epsilon(EPSILON))
    fit, interval = pyhf_gvm.fit(*plain), pyhf_gvm.interval(*uncertain, correction="none")
    found = *fit.mle_parameters["mu"], *fit.uncertainties["mu"]
    found += pyhf_gvm.goodness_of_fit(*plain).statistic, interval.best_fit, *interval.intervals[0]
    assert (np.abs(np.subtract(found, VALUES[bins, systematics])) <= LAST_DIGITS).all(), found

    problem = arrays["data"], arrays["bulk"], np.vstack([arrays["peak"], arrays["shifts"]])
    unit, wanted = timed(lambda: floor(*problem), 8, warm=False)
    assert np.allclose(wanted, found[:2], atol=1e-6)
    jobs = (
        lambda: pyhf_gvm.fit(*plain),
        lambda: pyhf_gvm.interval(*uncertain),
        lambda: pyhf_gvm.ranking(*uncertain, refit=20),
        lambda: pyhf_gvm.interval(*uncertain, calctype="toybased", precision=0.05, seed=1),
    )
    times = [timed(job, 8, warm=False)[0] for job in jobs]
    cells = [f"{own:.2f} s ({own / unit:.1f})" for own in times]
    row(f"{bins:,} × {systematics:,}", f"{unit:.3f} s", *cells)


def beside_the_floor():
    header("Bins × systematics", "Floor", "`fit`", "`interval`", "`ranking`", "From toys")
    for size in VALUES:
        _in_floors(*size)


def _process(*line):
    """Its seconds, its peak memory in MiB, and what it wrote."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen(list(map(str, line)), stdout=output, stderr=subprocess.STDOUT)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, _ = time.perf_counter() - start, output.seek(0)
        text = output.read()
    assert status == 0, text
    return seconds, usage.ru_maxrss / 2**10, text


def _rabbits_commands(folder):
    """In an environment of its own, which TensorFlow needs."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin/pip", "install", "-q", *RABBIT], check=True)
    return folder / "bin"


def beside_rabbit():
    header("2,880 × 4,000", "Ours [s]", "[MiB]", "rabbit [s]", "[MiB]", "rabbit ÷ ours")
    ours, writer = Path(sys.executable).parent, Path(__file__).with_name("rabbit_inputs.py")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        theirs = _rabbits_commands(folder / "rabbit")
        for kind, title, flags in (
            ("normal", "Additive shifts", ["--noBinByBinStat"]),
            ("log_normal", "Five processes, log-normal, MC statistics", []),
        ):
            path = folder / f"{kind}.hdf5"
            _process(theirs / "python", writer, kind, 2880, 4000, path)
            *own, _ = _process(ours / "pyhf-gvm", "fit", path)
            *peer, log = _process(theirs / "rabbit_fit", path, "-t0", "-o", folder, *flags)
            deviance = printed(ours / "pyhf-gvm", "gof", path)["statistic"]
            assert abs(deviance - float(re.search(r"2\*deltaNLL: ([\d.]+)", log)[1])) < 0.01
            cells = f"{own[0]:.1f}", f"{own[1]:,.0f}", f"{peer[0]:.1f}", f"{peer[1]:,.0f}"
            row(title, *cells, f"{peer[0] / own[0]:.1f}")


def _times_of_the_combination():
    """Runs under the last release too, which takes only lists."""
    spec = json.loads(json.dumps(combination(), default=np.ndarray.tolist))
    workspace = pyhf_gvm.Workspace(spec)
    uncertain = workspace.with_epsilon(EPSILON)
    models = workspace.model(), uncertain.model()
    fit, best = timed(lambda: pyhf_gvm.fit(workspace, models[0]), 8, warm=False)
    interval, found = timed(lambda: pyhf_gvm.interval(uncertain, models[1]), 8, warm=False)
    return [fit, interval], [best.twice_nll, *best.uncertainties["mu"], *found.intervals[0]]


def large_combination():
    header("200 channels, 3,000 parameters", "Ours [s]", "Release [s]", "Release ÷ ours")
    (ours, found), (theirs, wanted) = (
        printed(own, __file__) for own in (sys.executable, released())
    )
    assert np.allclose(found, wanted, rtol=0, atol=1e-4)
    for title, new, old in zip(("`fit`", "`interval` at ε = 0.3"), ours, theirs, strict=True):
        row(title, f"{new:.1f}", f"{old:.1f}", f"{old / new:.1f}")


def _times_with_formulas(bins, folder):
    card = folder / "card.txt"
    card.write_text(card_with_a_formula_in_each_bin(bins))
    in_one, in_many = (formula_in_each_bin(bins, as_channels) for as_channels in (False, True))
    jobs = {
        "Build and fit, one channel": lambda: pyhf_gvm.fit(pyhf_gvm.Workspace(in_one)),
        "Build and fit, a channel for each bin": lambda: pyhf_gvm.fit(pyhf_gvm.Workspace(in_many)),
        "Read it as a datacard": lambda: pyhf_gvm.Workspace.read(card),
    }
    for title, spec in (("one channel", in_one), ("a channel for each bin", in_many)):
        loaded = _loaded(pyhf_gvm.Workspace(spec))
        jobs[f"Fit alone, {title}"] = lambda own=loaded: pyhf_gvm.fit(*own)
    return {title: timed(job, 4, warm=False)[0] for title, job in jobs.items()}


def formulas():
    header("A formula in each bin", "500 bins [s]", "5,000 bins [s]", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        few, many = (_times_with_formulas(bins, Path(folder)) for bins in (500, 5000))
    for title, own in few.items():
        row(title, f"{own:.3f}", f"{many[title]:.2f}", f"{many[title] / own:.1f}")


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    print(json.dumps(_times_of_the_combination()))
