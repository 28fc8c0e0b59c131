"""CLs and model building on real workspaces, beside pyhf with jax and nextstat."""

import gzip
import json
import multiprocessing
import subprocess
import sys
import tempfile
from pathlib import Path

import nextstat
import numpy as np
import pyhf
from timing import Ratios, header, row, timed

import pyhf_gvm

# pyhf's default optimizer stops at about this accuracy in CLs.
AGREEMENT = 2e-3
PATIENCE = 30  # seconds


def peer_time(measure, ours):
    """The time of a peer whose CLs values agree with ours, or else what went wrong."""
    try:
        seconds, values = measure()
    except Exception:  # each peer has its own exceptions
        return "fails"
    gap = np.abs(np.array(values, float) - [ours.cls_obs, *ours.cls_exp][: len(values)]).max()
    return seconds if gap < AGREEMENT else "NaN" if np.isnan(gap) else f"off by {gap:.1g}"


def with_jax(spec, ours):
    pyhf.set_backend("jax")
    workspace = pyhf.Workspace(spec, validate=False)
    model = workspace.model(validate=False)
    data = workspace.data(model)

    def compute():
        observed, bands = pyhf.infer.hypotest(1.0, data, model, return_expected_set=True)
        return [observed, *bands]

    seconds = peer_time(lambda: timed(compute), ours)
    pyhf.set_backend("numpy")
    return seconds


def _nextstat(text):
    nextstat.set_threads(1)
    model = nextstat.HistFactoryModel.from_workspace(text)
    # Its one call with bands fits two points. The observed CLs needs the same fits as ours.
    return timed(lambda: [nextstat.hypotest(1.0, model)], warm=False)


def with_nextstat(spec, ours):
    """In a process of its own, since nothing else can interrupt it."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = pool.apply_async(_nextstat, [json.dumps(spec)])
        result.wait(PATIENCE)
        return peer_time(result.get, ours) if result.ready() else f"over {PATIENCE} s"


def our_cls(workspace):
    model = workspace.model()
    data = workspace.data(model)
    return timed(lambda: pyhf_gvm.hypotest(1.0, data, model))


def cls(paths):
    columns = ["jax ÷ ours", "nextstat ÷ ours", "Ours at ε = 0.3 [ms]", "jax ÷ that"]
    header("Workspace", "Parameters", "Ours [ms]", *columns)
    jax, rust, corrected = Ratios(), Ratios(), Ratios()
    for path in paths:
        name, spec = path.name.split(".")[0], json.loads(gzip.decompress(path.read_bytes()))
        workspace = pyhf_gvm.Workspace(spec)
        plain, result = our_cls(workspace)
        uncertain, _ = our_cls(workspace.with_epsilon({"*": 0.3}))
        peer = with_jax(spec, result)
        row(
            name,
            workspace.model().config.npars,
            f"{1e3 * plain:.1f}",
            jax.cell(plain, peer),
            rust.cell(plain, with_nextstat(spec, result)),
            f"{1e3 * uncertain:.0f}",
            corrected.cell(uncertain, peer),
        )
    row("Geometric mean", "", "", jax.mean(), rust.mean(), "", corrected.mean())


def loading(paths):
    header("Workspace", "Ours [s]", "pyhf ÷ ours")
    ratios = Ratios()
    for path in paths:
        ours, model = timed(lambda path=path: pyhf_gvm.Workspace.read(path).model(), warm=False)
        peer, theirs = timed(
            lambda path=path: pyhf.Workspace(
                json.loads(gzip.decompress(path.read_bytes()))
            ).model(),
            warm=False,
        )
        same = model.config.par_names == theirs.config.par_names
        row(
            path.name.split(".")[0],
            f"{ours:.2f}",
            ratios.cell(ours, peer if same else "differs"),
        )
    row("Geometric mean", "", ratios.mean())


def process(path):
    def run(*line):
        return json.loads(subprocess.run(line, check=True, capture_output=True).stdout)

    commands = Path(sys.executable).parent
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "workspace.json"  # pyhf cannot read it gzipped
        plain.write_bytes(gzip.decompress(path.read_bytes()))
        peer, wanted = timed(lambda: run(commands / "pyhf", "cls", plain), warm=False)
    header("Whole process", "Time [s]", "pyhf ÷ ours")
    row("`pyhf cls`", f"{peer:.1f}", "")
    for flags in ([], ["--epsilon", "*=0.3"]):
        ours, found = timed(lambda f=flags: run(commands / "pyhf-gvm", "cls", path, *f), budget=5)
        agrees = flags or abs(found["CLs_obs"] - wanted["CLs_obs"]) < AGREEMENT
        label = " ".join(["pyhf-gvm cls", *flags])
        row(f"`{label}`", f"{ours:.2f}", Ratios().cell(ours, peer if agrees else "differs"))
