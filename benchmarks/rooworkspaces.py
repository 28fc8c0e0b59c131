"""A RooWorkspace beside the same model as HS3, and a card whose shapes are RooParametricHist."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import header, row, timed

import pyhf_gvm

EXPORT = """
import sys, ROOT
file = ROOT.TFile(sys.argv[1])
ROOT.RooJSONFactoryWSTool(file.Get(file.GetListOfKeys()[0].GetName())).exportJSON(sys.argv[2])
"""
TURNS = 40  # in alternation, as the speed of a shared machine drifts
MAPS = ["map=.*/*hcc*:r[1,-500,500]", "map=.*/zcc:z[1,-5,5]"]


def beside_hs3(folder, with_root=sys.executable):
    path = folder / "histfactory" / "atlas_tttt_638" / "workspace.root"
    with tempfile.TemporaryDirectory() as scratch:
        exported = Path(scratch) / "model.json"
        subprocess.run([with_root, "-c", EXPORT, path, exported], check=True, capture_output=True)
        reads = [partial(pyhf_gvm.Workspace.read, own) for own in (path, exported)]
        minima = [pyhf_gvm.fit(read()).twice_nll for read in reads]
        assert abs(minima[0] - minima[1]) < 1e-3, minima
        turns = [[timed(read, 0.0, warm=False)[0] for read in reads] for _ in range(TURNS)]
    ours, as_hs3 = np.mean(turns, axis=0)
    header("Four tops: RooWorkspace [s]", "HS3 [s]", "RooWorkspace ÷ HS3")
    row(f"{ours:.2f}", f"{as_hs3:.2f}", f"{ours / as_hs3:.1f}")


def parametric_card(folder):
    folder = folder / "cards" / "ci-parametrichist"
    read = partial(
        pyhf_gvm.Workspace.read,
        folder / json.loads((folder / "expected.json").read_text())["card"],
        mass=125,
        physics_model="multiSignalModel",
        physics_options=MAPS,
    )
    header("ci-parametrichist", "Parameters", "Read [s]", "Fit [s]", "−2 ln L")
    reading, plain = timed(read)[0], read()
    for title, workspace in {"ε = 0": plain, "ε = 0.3": plain.with_epsilon({"*": 0.3})}.items():
        model = workspace.model()
        fitting, fit = timed(partial(pyhf_gvm.fit, workspace.data(model), model))
        row(title, model.config.npars, f"{reading:.2f}", f"{fitting:.1f}", f"{fit.twice_nll:.3f}")
