"""A free fit and one with the POI fixed, without ε, beside RooFit with Minuit2.

ROOT's wheel has no XML parser, so the HistFactory measurement is filled from the JSON.
"""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from timing import Ratios, header, row, timed

import pyhf_gvm

AGREEMENT = 0.02  # in w, at a value where it is about 4
PATIENCE = 90  # seconds, to build the model and fit it


def histogram(ROOT, values, errors=None):
    histogram.count = getattr(histogram, "count", 0) + 1
    found = ROOT.TH1D(f"h{histogram.count}", "", len(values), 0, len(values))
    ROOT.SetOwnership(found, False)
    for index, value in enumerate(values):
        found.SetBinContent(index + 1, value)
        found.SetBinError(index + 1, 0.0 if errors is None else errors[index])
    return found


def root_sample(ROOT, sample, name, names, config):
    factory, nominal = ROOT.RooStats.HistFactory, np.array(sample["data"], float)
    found, errors = factory.Sample(name), None
    found.SetNormalizeByTheory(False)
    for modifier in sample["modifiers"]:
        kind, data, own = modifier["type"], modifier["data"], names[modifier["name"]]
        if kind == "lumi":
            found.SetNormalizeByTheory(True)
        elif kind == "normfactor":
            paramset = config.param_set(modifier["name"])
            found.AddNormFactor(own, paramset.suggested_init[0], *paramset.suggested_bounds[0])
        elif kind == "normsys" and (data["lo"], data["hi"]) != (1, 1):
            found.AddOverallSys(own, data["lo"], data["hi"])
        elif kind == "histosys" and not data["lo_data"] == sample["data"] == data["hi_data"]:
            shift = factory.HistoSys()
            shift.SetName(own)
            shift.SetHistoLow(histogram(ROOT, data["lo_data"]))
            shift.SetHistoHigh(histogram(ROOT, data["hi_data"]))
            found.AddHistoSys(shift)
        elif kind == "staterror":
            errors = data
            found.ActivateStatError()
        elif kind == "shapesys":
            shape = factory.ShapeSys()
            shape.SetName(own)
            shape.SetConstraintType(factory.Constraint.Poisson)
            relative = np.divide(data, nominal, np.zeros(len(data)), where=nominal > 0)
            shape.SetErrorHist(histogram(ROOT, relative))
            found.AddShapeSys(shape)
        elif kind == "shapefactor":
            found.AddShapeFactor(own)
    found.SetHisto(histogram(ROOT, nominal, errors))
    return found


def root_workspace(ROOT, spec):
    """The workspace, and the name of its POI. ROOT is particular about names, so all are new."""
    factory, config = ROOT.RooStats.HistFactory, pyhf_gvm.Workspace(spec).model().config
    names = {name: f"p{index}" for index, name in enumerate(config.par_order)}
    measurement = factory.Measurement("m", "m")
    measurement.SetPOI(names[config.poi_name])
    measurement.SetLumi(1.0)
    lumi = config.param_set("lumi") if "lumi" in names else None
    measurement.SetLumiRelErr(lumi.width()[0] if lumi else 0.1)
    if not lumi or lumi.suggested_fixed[0]:
        measurement.AddConstantParam("Lumi")
    for name, kind in config.modifiers:
        if (
            kind in ("normfactor", "normsys", "histosys")
            and config.param_set(name).suggested_fixed[0]
        ):
            measurement.AddConstantParam(
                names[name] if kind == "normfactor" else f"alpha_{names[name]}"
            )
    observed = {entry["name"]: entry["data"] for entry in spec["observations"]}
    for number, channel in enumerate(spec["channels"]):
        found = factory.Channel(f"c{number}")
        found.SetData(histogram(ROOT, observed[channel["name"]]))
        found.SetStatErrorConfig(0.0, "Gaussian")
        for index, sample in enumerate(channel["samples"]):
            found.AddSample(root_sample(ROOT, sample, f"s{index}", names, config))
        measurement.AddChannel(found)
    return factory.HistoToWorkspaceFactoryFast.MakeCombinedModel(measurement), names[
        config.poi_name
    ]


def measure(path, value):
    """The time of both fits, with the likelihood built, and their w."""
    import ROOT

    ROOT.TH1.AddDirectory(False)
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    workspace, name = root_workspace(ROOT, json.loads(gzip.decompress(Path(path).read_bytes())))
    model, poi = workspace["ModelConfig"], workspace[name]
    nll = model.GetPdf().createNLL(
        workspace["obsData"], GlobalObservables=model.GetGlobalObservables(), Offset="initial"
    )
    parameters = nll.getVariables()
    initial = parameters.snapshot()

    def minimum():
        minimizer = ROOT.RooMinimizer(nll)
        minimizer.setPrintLevel(-1)
        minimizer.setStrategy(0)
        minimizer.minimize("Minuit2", "Migrad")
        return 2 * nll.getVal()

    def both():
        parameters.assign(initial)
        free = minimum()
        poi.setVal(value)
        poi.setConstant(True)
        return minimum() - free

    return timed(both, warm=False)


def with_roofit(path, value, ours):
    """In a process of its own, which ROOT may crash."""
    line = [sys.executable, __file__, str(path), str(value)]
    try:
        printed = subprocess.run(line, capture_output=True, timeout=PATIENCE, check=True).stdout
    except subprocess.TimeoutExpired:
        return f"over {PATIENCE} s"
    except subprocess.CalledProcessError:
        return "fails"
    seconds, w = json.loads(printed.rpartition(b"RESULT")[2].splitlines()[0])
    return seconds if abs(w - ours) < AGREEMENT else f"w off by {abs(w - ours):.1g}"


def fits(paths):
    header("Workspace", "Ours [ms]", "RooFit ÷ ours")
    ratios = Ratios()
    for path in paths:
        workspace = pyhf_gvm.Workspace.read(path)
        model = workspace.model()
        data = workspace.data(model)
        value = pyhf_gvm.interval(data, model, cl=0.95).intervals[-1][1]
        ours, result = timed(lambda a=(data, model), v=value: pyhf_gvm.scan(*a, values=[v]))
        peer = with_roofit(path, value, result.statistic[0])
        row(path.name.split(".")[0], f"{1e3 * ours:.1f}", ratios.cell(ours, peer))
    row("Geometric mean", "", ratios.mean())


if __name__ == "__main__":
    print("RESULT", json.dumps(measure(sys.argv[1], float(sys.argv[2]))), flush=True)
