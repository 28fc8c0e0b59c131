"""Whole jobs, beside an earlier release of pyhf-gvm with its defaults."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from timing import Ratios, header, row, timed

RELEASE = "38e6393"
CHECKOUT = Path(__file__).resolve().parents[1]
TOYS = 42  # for each hypothesis
_FOLDER = tempfile.TemporaryDirectory()


def installed(name, requirement):
    """The Python of a new environment."""
    folder = Path(_FOLDER.name) / name
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/pip", "install", "-q", requirement], check=True, capture_output=True
    )
    return folder / "bin/python"


@cache
def released():
    return installed("release", f"git+{CHECKOUT.as_uri()}@{RELEASE}")


def printed(*line):
    return json.loads(subprocess.run(list(map(str, line)), check=True, capture_output=True).stdout)


def command(python, *arguments):
    """The time of the whole process, and its JSON."""
    return timed(lambda: printed(python, "-m", "pyhf_gvm", *arguments), budget=0, warm=False)


def toy_time(path):
    """The time for one q̃ in a toy CLs, less the fits to the data; and the tails in toys."""
    import pyhf_gvm

    workspace = pyhf_gvm.Workspace.read(path).with_epsilon({"*": 0.3})
    model = workspace.model()
    data = workspace.data(model)
    pyhf_gvm.fit(data, model)

    def cls(ntoys):
        return pyhf_gvm.hypotest(1.0, data, model, calctype="toybased", ntoys=ntoys, seed=1)

    (few, _), (many, result) = (timed(lambda n=n: cls(n), 0.5, False) for n in (2, TOYS))
    return (many - few) / (2 * (TOYS - 2)), [result.clsb, result.clb]


def toys(paths):
    header("Toy q̃ at ε = 0.3", "Ours [ms]", "Release ÷ ours")
    ratios = Ratios()
    for path in paths:
        (ours, tails), (peer, same) = (
            printed(p, __file__, path) for p in (sys.executable, released())
        )
        agree = np.allclose(tails, same, atol=2.5 / TOYS, rtol=0)
        row(
            path.name.split(".")[0],
            f"{1e3 * ours:.2f}",
            ratios.cell(ours, peer if agree else "differs"),
        )
    row("Geometric mean", "", ratios.mean())


def _compare(label, arguments, numbers, weaker):
    """Results must agree to 10⁻³, except for a few that are ``weaker`` (+1: higher, −1: lower).

    That is what a lower minimum under the hypothesis does, which the release can miss.
    """
    (ours, found), (peer, wanted) = (command(p, *arguments) for p in (sys.executable, released()))
    gap = weaker * (np.array(numbers(found), float) / np.array(numbers(wanted), float) - 1)
    lower = (gap > 1e-3).sum()
    agree = gap.min() > -1e-3 and lower < 0.02 * gap.size
    ratio = Ratios().cell(ours, peer if agree else f"off by {np.abs(gap).max():.1g}")
    row(label, f"{ours:.1f}", ratio, f"{lower} of {gap.size}")


def jobs(data):
    header("Whole process", "Ours [s]", "Release ÷ ours", "Values with a lower minimum")
    fourtop, grid = data / "workspaces/fourtop.json.gz", data / "grids/1Lbb"
    stress = ["stress", fourtop, "--quantity", "significance"]
    _compare(
        "`stress --quantity significance` on `fourtop`",
        stress,
        lambda result: [c["values"] for c in sorted(result["sources"], key=lambda c: c["name"])],
        weaker=-1,
    )
    _compare(
        "`limit` over the 125 points of `1Lbb`",
        ["limit", grid / "BkgOnly.json.gz", "--patchset", grid / "patchset.json.gz"],
        lambda result: [point["result"]["limit_obs"] for point in result["points"]],
        weaker=1,
    )
    epsilon = ["--epsilon", "*=0.3"]
    line = [sys.executable, "-m", "pyhf_gvm", "report", fourtop, *epsilon, "--seed", "1"]
    ours = timed(lambda: subprocess.run(line, check=True, capture_output=True), 0, False)[0]
    peer = command(released(), *stress, *epsilon)[0]
    label = "`report` of `fourtop` at ε = 0.3, beside the release's `stress` alone"
    row(label, f"{ours:.1f}", Ratios().cell(ours, peer), "")


def first_run(installs=3):
    """Each version straight after a new install, and in four later runs. One run is noisy."""
    wheels = Path(_FOLDER.name) / "wheels"
    line = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", wheels, CHECKOUT]
    subprocess.run(line, check=True, capture_output=True)
    versions = next(wheels.glob("*.whl")), f"git+{CHECKOUT.as_uri()}@{RELEASE}"
    times = np.zeros((2, installs, 5))
    for number, which in np.ndindex(installs, 2):
        python = installed(f"first-{number}-{which}", versions[which])
        os.sync()  # or the run would wait for the install's writes
        example = CHECKOUT / "examples/search.json"
        times[which, number] = [command(python, "cls", example)[0] for _ in range(5)]
    header("`cls` on the example", "Ours [s]", "Release ÷ ours")
    for label, runs in (("first run", times[:, :, :1]), ("later", times[:, :, 1:])):
        ours, peer = np.median(runs, axis=(1, 2))
        row(label, f"{ours:.2f}", f"{peer / ours:.2f}")


if __name__ == "__main__":
    print(json.dumps(toy_time(sys.argv[1])))
