"""Write RooWorkspaces of our own for the tests, with RooFit's values. It needs ROOT.

    python scripts/rooworkspace_cases.py files tests/cases/rooworkspaces
    python scripts/rooworkspace_cases.py values tests/cases/rooworkspaces

Run the first line with each version of ROOT whose files are wanted. It also writes
refused/changed.root, with a workspace for each thing that we refuse. Run the second with ROOT 6.40,
whose likelihood we follow. All numbers are invented.
"""

import json
import math
import os
import random
import shutil
import sys
import tempfile
from array import array
from pathlib import Path

import ROOT
from ROOT import RooFit
from ROOT.RooStats import HistFactory

FAR = 1e6  # the range of a Gaussian's global observable, so that RooFit does not truncate it
CHOICES = {"data": "linked"}, {"snapshot": "moved"}


def histogram(contents, error=0.0, edges=None):
    """Six bins without ``edges`` are 2 × 3."""
    name = f"h{random.getrandbits(40)}"
    if edges:
        found, cells = (
            ROOT.TH1D(name, "", len(edges) - 1, array("d", edges)),
            [(i,) for i in range(1, len(edges))],
        )
    else:
        found, cells = (
            ROOT.TH2D(name, "", 2, 0, 1, 3, 0, 6),
            [(i, j) for i in (1, 2) for j in (1, 2, 3)],
        )
    for cell, value in zip(cells, contents, strict=True):
        found.SetBinContent(*cell, value)
        found.SetBinError(*cell, error * value)
    ROOT.SetOwnership(found, False)
    return found


def channel(name, edges, bins):
    def falling(size, slope=0.7):
        return [size * slope**i * random.uniform(0.9, 1.1) for i in range(bins)]

    found, yields = (
        HistFactory.Channel(name),
        {"signal": falling(4, 1.3), "top": falling(90), "fakes": falling(30)},
    )
    found.SetData(
        histogram(
            [
                round(sum(own) * random.uniform(0.9, 1.2))
                for own in zip(*yields.values(), strict=True)
            ],
            edges=edges,
        )
    )
    found.SetStatErrorConfig(0.06, "Poisson" if edges else "Gaussian")
    for label, nominal in yields.items():
        sample = HistFactory.Sample(label)
        sample.SetHisto(histogram(nominal, 0.08, edges))
        if label == "fakes":
            errors = HistFactory.ShapeSys()
            errors.SetName(f"fakes_{name}")
            errors.SetConstraintType(HistFactory.Constraint.Poisson)
            errors.SetErrorHist(histogram([0.1 + 0.03 * i for i in range(bins)], edges=edges))
            sample.AddShapeSys(errors)
        else:
            sample.ActivateStatError()
            sample.AddNormFactor(*(("mu", 1, -3, 8) if label == "signal" else ("k", 1, 0, 3)))
            sample.AddOverallSys("theory", 0.85, 1.1)
            sample.AddOverallSys("efficiency", 0.97, 1.04)
            shape = HistFactory.HistoSys()
            shape.SetName("JES")
            shape.SetHistoHigh(
                histogram([y * random.uniform(1, 1.2) for y in nominal], edges=edges)
            )
            shape.SetHistoLow(
                histogram([y * random.uniform(0.85, 1) for y in nominal], edges=edges)
            )
            sample.AddHistoSys(shape)
        found.AddSample(sample)
    return found


def built(*channels):
    measurement = HistFactory.Measurement("own", "")
    measurement.SetPOI("mu")
    measurement.SetLumi(1.0)
    measurement.SetLumiRelErr(0.03)
    for own in channels:
        measurement.AddChannel(own)
    factory = HistFactory.HistoToWorkspaceFactoryFast(measurement)
    if len(channels) == 1:
        return factory.MakeSingleChannelModel(measurement, channels[0])
    return factory.MakeCombinedModel(measurement)


def two_channels():
    return built(channel("SR", [0, 1, 2, 3], 3), channel("CR", [0, 10, 20], 2))


def imported(workspace, thing):
    getattr(workspace, "import")(thing, RooFit.Silence())


def values_of(workspace, data="obsData", snapshot=None):
    """Its parameters, and the yields and −2 ln L at the start, at two points and at two fits."""
    config, data_set = workspace.obj("ModelConfig"), workspace.data(data)
    pdf, auxiliary = config.GetPdf(), config.GetGlobalObservables()
    if snapshot:
        workspace.loadSnapshot(snapshot)
    for own in (own for own in auxiliary if not own.GetName().startswith("nom_gamma_fakes")):
        own.setRange(-FAR, FAR)
    variables = [
        own
        for own in pdf.getParameters(data_set)
        if not auxiliary.find(own) and math.isfinite(own.getMax()) and own.getMax() < 1e29
    ]
    nll = pdf.createNLL(data_set, RooFit.GlobalObservables(auxiliary), RooFit.Offset(False))
    start, first = {own.GetName(): own.getVal() for own in variables}, nll.getVal()

    def yields():
        found = {}
        for own in (own for own in pdf.getComponents() if own.ClassName() == "RooRealSumPdf"):
            axes = own.getObservables(data_set)
            cells = ROOT.RooDataHist("cells", "", axes)
            found[own.GetName().partition("_model")[0]] = row = []
            for index in range(cells.numEntries()):
                for axis in cells.get(index):
                    axes.find(axis.GetName()).setVal(axis.getVal())
                row.append(own.getVal(axes) * own.expectedEvents(axes) * cells.binVolume())
        return found

    def point(size):
        values = {}
        for own in (own for own in variables if not own.isConstant()):
            step = size * random.uniform(-1, 1) * (1 if "alpha" in own.GetName() else 0.05)
            own.setVal(values.setdefault(own.GetName(), round(start[own.GetName()] + step, 6)))
        return {"values": values, "twice_dnll": 2 * (nll.getVal() - first), "yields": yields()}

    def minimum():
        minuit = ROOT.RooMinimizer(nll)
        minuit.setPrintLevel(-1), minuit.setEps(1e-4), minuit.minimize("Minuit2")
        return nll.getVal()

    found = {"poi": "mu", "data": data, "snapshot": snapshot, "yields": yields()}
    found["parameters"] = {
        own.GetName(): [own.getVal(), own.getMin(), own.getMax(), bool(own.isConstant())]
        for own in variables
    }
    found["points"] = {"far": point(2.5), "near": point(0.6)}
    lowest, poi = minimum(), workspace.var("mu")
    found["best_fit"] = poi.getVal()
    poi.setVal(0), poi.setConstant()
    return found | {"w": {"0.0": 2 * (minimum() - lowest)}}


def with_other_interpolations():
    workspace, codes = two_channels(), iter([0, 1, 2, 4])
    for own in workspace.allFunctions():
        if own.ClassName().endswith("FlexibleInterpVar"):
            own.setAllInterpCodes(next(codes))
        elif own.ClassName() == "PiecewiseInterpolation":
            own.setAllInterpCodes(0 if "SR" in own.GetName() else 2)
            own.setPositiveDefinite("top" in own.GetName())
    return workspace


def with_other_data():
    """Linked and binned data, and a snapshot that moves a global observable and fixes k."""
    workspace = two_channels()
    data, category = workspace.data("obsData"), workspace.cat("channelCat")
    parts = {label: data.reduce(f"channelCat==channelCat::{label}") for label in ("SR", "CR")}
    links = [RooFit.Link(label, own) for label, own in parts.items()]
    columns = ROOT.RooArgSet(data.get(), workspace.var("weightVar") or data.weightVar())
    options = RooFit.Index(category), RooFit.WeightVar("weightVar"), *links
    imported(workspace, ROOT.RooDataSet("linked", "", columns, *options))
    imported(workspace, ROOT.RooDataHist("binned", "", data.get(), data))
    moved, fixed = workspace.var("nom_alpha_theory"), workspace.var("k")
    moved.setVal(0.7), fixed.setVal(1.1), fixed.setConstant()
    workspace.saveSnapshot("moved", workspace.allVars())
    moved.setVal(0), fixed.setVal(1), fixed.setConstant(False)
    workspace.factory("Landau::unused(y[0,5],1,2)")
    return workspace


def edited(name, replaced, *statements):
    """A small workspace in which a new object has taken the place of an old one."""
    workspace = built(channel("SR", [0, 1, 2], 2))
    for statement in statements:
        workspace.factory(statement)
    workspace.factory(f"EDIT::edited(model_SR,{replaced})")
    workspace.obj("ModelConfig").SetPdf("edited")
    workspace.SetName(name)
    return workspace


def values(top):
    for folder in (top / "histfactory").glob("own_6??"):
        found = []
        for path in sorted(folder.glob("*.root")):
            for choice in CHOICES if path.name == "data.root" else [{}]:
                file = ROOT.TFile(str(path))
                found.append(
                    {
                        "file": path.name,
                        **values_of(file.Get(file.GetListOfKeys()[0].GetName()), **choice),
                    }
                )
        about = {"origin": "our own", "values_from": f"RooFit {ROOT.gROOT.GetVersion()}"}
        (folder / "expected.json").write_text(json.dumps(about | {"cases": found}))


def files(top):
    version = ROOT.gROOT.GetVersion()
    ROOT.TH1.AddDirectory(False)
    functions = (
        "RooPolyVar::p(mu,{0.1,0.8,0.1})",
        "sum::s(p,prod::q(k,0.05))",
        "expr::f('s*@1-0.1',s,k)",
    )
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # HistFactory leaves files behind
        cases = {
            "axes.root": built(channel("SR", [0, 1, 3, 7], 3), channel("CR", None, 6)),
            "interpolations.root": with_other_interpolations(),
            "data.root": with_other_data(),
            "functions.root": edited("functions", "mu=f", *functions),
        }
        folder = top / "histfactory" / f"own_{version[:4].replace('.', '')}"
        folder.mkdir(parents=True, exist_ok=True)
        for name, workspace in cases.items():
            workspace.writeToFile(name)  # a file records the path that it is written to
            shutil.move(name, folder / name)
        refused = {
            "landau": ("alpha_theoryConstraint=c", "Landau::c(alpha_theory,0,1)"),
            "width": ("alpha_theoryConstraint=c", "Gaussian::c(alpha_theory,0,k)"),
            "twice": ("alpha_efficiencyConstraint=c", "Gaussian::c(alpha_theory,0,2)"),
            "pull": ("mu=f", "RooPullVar::f(mu,k)"),
            "observable": ("mu=f", "expr::f('mu*obs_x_SR',mu,obs_x_SR)"),
            "condition": ("mu=f", "expr::f('mu>0?mu:0',mu)"),
        }
        (top / "refused").mkdir(exist_ok=True)
        for number, (name, edits) in enumerate(refused.items()):
            edited(name, *edits).writeToFile("changed.root", not number)
        shutil.move("changed.root", top / "refused" / "changed.root")


if __name__ == "__main__":
    ROOT.RooMsgService.instance().setGlobalKillBelow(RooFit.ERROR)
    random.seed(1)
    {"files": files, "values": values}[sys.argv[1]](Path(sys.argv[2]).resolve())
