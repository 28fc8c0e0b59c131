"""The last release, to check that nothing has become slower.

A shared machine changes its speed from second to second. So both versions stay loaded, take turns
on short runs, and the median of the ratios of neighbouring runs is given.
"""

import json
import logging
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from timing import Ratios, header, row, timed

RELEASE = "5afcb0a"
CHECKOUT = Path(__file__).resolve().parents[1]
TURNS, LEAST_TURNS, SECONDS = 41, 5, 6.0  # for one ratio
_FOLDER = tempfile.TemporaryDirectory()


@cache
def released():
    """The Python of a new environment that has it."""
    folder = Path(_FOLDER.name)
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    wanted = f"git+{CHECKOUT.as_uri()}@{RELEASE}", "matplotlib", "mplhep"
    subprocess.run([folder / "bin/pip", "install", "-q", *wanted], check=True, capture_output=True)
    return folder / "bin/python"


def jobs(path):
    """By their titles. Each returns a number, on which both versions must agree."""
    import pyhf_gvm

    workspace = pyhf_gvm.Workspace.read(path)
    models = workspace.model(), workspace.with_epsilon({"*": 0.3}).model()
    plain, uncertain = ((workspace.data(model), model) for model in models)
    toys = {"calctype": "toybased", "seed": 1}
    return {
        "Read and build": lambda: pyhf_gvm.Workspace.read(path).model().config.npars,
        "CLs": lambda: pyhf_gvm.hypotest(1.0, *plain).cls_obs,
        "CLs at ε = 0.3": lambda: pyhf_gvm.hypotest(1.0, *uncertain).cls_obs,
        "Plain toys": lambda: pyhf_gvm.hypotest(1.0, *uncertain, ntoys=30, **toys).clsb,
        "Toys to a precision": lambda: (
            pyhf_gvm.upper_limit(*uncertain, only="observed", precision=0.3, **toys).limit_obs
        ),
    }


def serve(path):
    """Run each job that the standard input names, and print its time and its result."""
    logging.disable(logging.ERROR)
    known = jobs(path)
    print(json.dumps(list(known)), flush=True)
    for line in sys.stdin:
        print(json.dumps(timed(known[json.loads(line)], 0.02, warm=False)), flush=True)


def _ask(process, title):
    print(json.dumps(title), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def _ratio(processes, title):
    """The release's time over ours."""
    (_, new), (_, old) = (_ask(own, title) for own in processes)
    if not np.isclose(new, old, rtol=1e-3, atol=1e-4):
        return "differs"
    times = []
    while len(times) < LEAST_TURNS or (len(times) < TURNS and np.sum(times) < SECONDS):
        order = 1 if len(times) % 2 else -1
        times.append([_ask(own, title)[0] for own in processes[::order]][::order])
    return float(np.median([theirs / ours for ours, theirs in times]))


def no_slower(paths):
    pipes, ratios = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, {}
    for path in paths:
        with (
            subprocess.Popen([sys.executable, __file__, path], **pipes) as ours,
            subprocess.Popen([released(), __file__, path], **pipes) as theirs,
        ):
            titles, _ = (json.loads(own.stdout.readline()) for own in (ours, theirs))
            if not ratios:
                header("Release ÷ ours", *titles)
                ratios = {title: Ratios(digits=2) for title in titles}
            cells = [ratios[title].cell(1.0, _ratio([ours, theirs], title)) for title in titles]
        row(path.name.split(".")[0], *cells)
    row("Geometric mean", *(own.mean() for own in ratios.values()))


if __name__ == "__main__":
    serve(sys.argv[1])
