"""Results by toys at ε = 0.3 and the default precision, beside their floor and the last release."""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from release import released
from timing import Ratios, header, row, timed

SEARCHES = (
    "atlas_displaced_leptons",
    "atlas_2Ljets_DRInt",
    "atlas_sbottom_A",
    "atlas_3L_eRJR",
    "more/belle2_BKnunu",
    "atlas_1Lbb",
    "atlas_3L_offshell",
    "atlas_1L_strong_synthsig",
    "atlas_3L_resonance_synthsig",
)
EXCESSES = ("atlas_ttZ_4L", "fourtop", "more/belle2_BKnunu")
# The release would take hours on the largest. It is stopped at this many times our time, or else
# after this many seconds.
PATIENCE, LONGEST = 60, 1500
SEEDS = 1, 2, 3, 4  # the time of one limit varies with its seed by up to a factor of three
EPSILON = ["--epsilon", "*=0.3", "--seed", "1"]


def _stop_at(seconds):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(seconds) + 1,) * 2)


def _floor(workspace, model, count=200):
    """The time of the least that a toy needs: one free and one fixed descent, no search."""
    from pyhf_gvm.api.runs import running
    from pyhf_gvm.calibration.generating_values import GeneratingValues
    from pyhf_gvm.calibration.toys.statistics import Draw
    from pyhf_gvm.fitting.profile import Profile

    with running(workspace, model, {}) as run:
        problem, tested = run.problem, np.array([run.problem.poi])
        generating = GeneratingValues.at(problem, Profile(problem, tested).at(0.0).x, tested)
        task = Draw(problem, generating, np.random.SeedSequence(1), count).task()
        starts = np.repeat(generating.x, count, axis=0)
        both = task, task.fixing(tested, 0.0)
        spent, _ = timed(lambda: [problem.toy_descent(own, starts) for own in both], 0.5)
    return spent / count


def measured(quantity, path, most, epsilon=0.3, with_floor=False):
    """In this process: the mean CPU time with the model loaded, the last results, and the MB."""
    import pyhf_gvm

    logging.disable(logging.ERROR)
    workspace = pyhf_gvm.Workspace.read(path).with_epsilon({"*": float(epsilon)})
    model = workspace.model()
    data = workspace.data(model)
    pyhf_gvm.fit(data, model)
    start, counts = time.process_time(), []
    _stop_at(start + len(SEEDS) * float(most))
    for seed in SEEDS:
        found = getattr(pyhf_gvm, quantity)(data, model, calctype="auto", seed=seed)
        counts.append(found.toys_in_all)
    if quantity == "significance":
        values, errors = [found.significance], [found.significance_error]
    else:
        values = [found.limit_obs, *found.limit_exp]
        errors = [found.limit_obs_error, *found.limit_exp_error]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    spent = (time.process_time() - start) / len(SEEDS)
    toys = (
        [round(np.mean(counts)), _floor(workspace, model), model.config.npars] if with_floor else []
    )
    return spent, values, [error or 0.0 for error in errors], memory, *toys


def _in_a_process(python, *arguments):
    """None if it was stopped."""
    done = subprocess.run([python, __file__, *map(str, arguments)], capture_output=True)
    if done.returncode > 0:
        sys.exit(done.stderr.decode())
    return None if done.returncode else json.loads(done.stdout)


def times(data):
    header("Workspace", "Result", "Parameters", "Time [s]", "Toys", "÷ floor", "Mean error", "MB")
    cases = [("upper_limit", name, 0.3) for name in SEARCHES]
    cases += [("upper_limit", "atlas_sbottom_A", 0.6)]
    cases += [("significance", name, 0.3) for name in EXCESSES]
    for quantity, name, epsilon in cases:
        path = data / f"workspaces/{name}.json.gz"
        found = _in_a_process(sys.executable, quantity, path, 1e6, epsilon, "with the floor")
        spent, values, errors, memory, toys, floor, parameters = found
        cells = f"{spent:.1f}", f"{toys:,}", f"{spent / (toys * floor):.1f}"
        error, kind = np.mean(np.divide(errors, values)), quantity.removeprefix("upper_")
        kind += f" at ε = {epsilon}" * (epsilon != 0.3)
        row(Path(name).name, kind, parameters, *cells, f"{error:.1%}", f"{memory:.0f}")


def _compare(quantity, data, names, patience):
    cells = "Ours [s]", "Release ÷ ours", "Mean error: ours, release", "Largest gap [errors]", "MB"
    header(f"`{quantity}`", *cells)
    ratios = Ratios()
    for name in names:
        path = data / f"workspaces/{name}.json.gz"
        ours, values, errors, memory = _in_a_process(sys.executable, quantity, path, 1e6)
        most = min(patience * ours, LONGEST)
        peer = _in_a_process(released(), quantity, path, most)
        error = f"{np.mean(np.divide(errors, values)):.1%}"
        if peer:
            gap = np.abs(np.subtract(values, peer[1])) / np.hypot(errors, peer[2])
            both = f"{error}, {np.mean(np.divide(peer[2], peer[1])):.1%}"
            cells = ratios.cell(ours, peer[0]), both, f"{gap.max():.1f}"
        else:
            cells = f"over {ratios.cell(ours, most)}", error, ""
        row(Path(name).name, f"{ours:.1f}", *cells, f"{memory:.0f}")
    row("Geometric mean", "", ratios.mean(), "", "", "")


def limits(data, patience=PATIENCE):
    _compare("upper_limit", data, SEARCHES, patience)


def significances(data):
    _compare("significance", data, EXCESSES, PATIENCE)


def _process(*line, most=1e6):
    """The CPU time of a whole process, None if it was stopped; and its memory in MB."""
    process = subprocess.Popen(
        list(map(str, line)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: _stop_at(most),
    )
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) > 0:
        sys.exit(f"This failed: {process.args}")
    return None if status else usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def beside_pyhf(data):
    """Our calibrated limit with its bands, beside one asymptotic CLs of pyhf without ε."""
    import gzip

    with tempfile.NamedTemporaryFile(suffix=".json") as plain:
        plain.write(gzip.decompress((data / "workspaces/atlas_1Lbb.json.gz").read_bytes()))
        plain.flush()
        limit = ["limit", plain.name, "--calctype", "auto", *EPSILON]
        pyhf = Path(sys.executable).with_name("pyhf"), "cls", plain.name
        lines = (sys.executable, "-m", "pyhf_gvm", *limit), pyhf
        ours, peer = np.median([[_process(*line)[0] for line in lines] for _ in range(3)], axis=0)
    header("Whole process", "Ours [s]", "`pyhf cls` ÷ ours")
    row("`limit --calctype auto` on `atlas_1Lbb`", f"{ours:.1f}", f"{peer / ours:.2f}")


def reports(data, patience=6):
    header("`report`, whole process", "Ours [s]", "Release ÷ ours", "MB")
    for name in ("fourtop", "atlas_1Lbb"):
        line = ["-m", "pyhf_gvm", "report", data / f"workspaces/{name}.json.gz", *EPSILON]
        ours, memory = _process(sys.executable, *line)
        peer, _ = _process(released(), *line, most=patience * ours)
        ratio = f"{peer / ours:.1f}" if peer else f"over {patience}"
        row(name, f"{ours:.0f}", ratio, f"{memory:.0f}")


if __name__ == "__main__":
    print(json.dumps(measured(*sys.argv[1:])))
