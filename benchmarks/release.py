"""The last release, to check that nothing has become slower."""

import json
import logging
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from timing import Ratios, header, printed, row, timed

RELEASE = "ac673da"
CHECKOUT = Path(__file__).resolve().parents[1]
_FOLDER = tempfile.TemporaryDirectory()


@cache
def released():
    """The Python of a new environment that has it."""
    folder = Path(_FOLDER.name)
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    wanted = f"git+{CHECKOUT.as_uri()}@{RELEASE}", "matplotlib", "mplhep"
    subprocess.run([folder / "bin/pip", "install", "-q", *wanted], check=True, capture_output=True)
    return folder / "bin/python"


def measure(path):
    """The time and the result of: reading and building, CLs without ε, and CLs with it."""
    import pyhf_gvm

    logging.disable(logging.ERROR)
    workspace = pyhf_gvm.Workspace.read(path)
    yield timed(lambda: pyhf_gvm.Workspace.read(path).model().config.npars, 0.5, warm=False)
    for model in (workspace.model(), workspace.with_epsilon({"*": 0.3}).model()):
        data = workspace.data(model)
        yield timed(lambda a=(data, model): pyhf_gvm.hypotest(1.0, *a).cls_obs, 0.5)


def no_slower(paths):
    header("Release ÷ ours", "Read and build", "CLs", "CLs at ε = 0.3")
    ratios = Ratios(), Ratios(), Ratios()
    for path in paths:
        ours, peer = (printed(python, __file__, path) for python in (sys.executable, released()))
        cells = [
            own.cell(new[0], old[0] if np.isclose(new[1], old[1], atol=1e-4) else "differs")
            for own, new, old in zip(ratios, ours, peer, strict=True)
        ]
        row(path.name.split(".")[0], *cells)
    row("Geometric mean", *(own.mean() for own in ratios))


if __name__ == "__main__":
    print(json.dumps(list(measure(sys.argv[1]))))
