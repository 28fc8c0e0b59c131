"""A free fit and one with the POI fixed, without ε, beside RooFit with Minuit2.

ROOT's HistFactory is not pyhf's: it has a floor, other ranges, and Lumi on every sample. So the
model is built in ROOT, exported as HS3 and read by us, and the two are compared at fixed points
before any fit. ROOT's wheel has no XML parser, so its measurement is filled from the JSON.
"""

import gzip
import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import Ratios, header, row, timed

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from

AGREEMENT = 0.02  # in −2 ln L, at a minimum
SAME = 1e-3  # in −2 ln L, at fixed points
PATIENCE = 150  # seconds, to build the model and fit it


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


class RooFit:
    """One model in RooFit, and as ``ours``."""

    def __init__(self, path):
        import ROOT

        ROOT.TH1.AddDirectory(False)
        ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
        spec = json.loads(gzip.decompress(Path(path).read_bytes()))
        self._root, (self._workspace, self.poi) = ROOT, root_workspace(ROOT, spec)
        with tempfile.TemporaryDirectory() as folder:
            ROOT.RooJSONFactoryWSTool(self._workspace).exportJSON(f"{folder}/model.json")
            self.ours = pyhf_gvm.Workspace.read(f"{folder}/model.json", poi=self.poi)
        model = self._workspace["ModelConfig"]
        for observable in model.GetGlobalObservables():  # or each Gaussian would be truncated
            if "gamma_stat" in observable.GetName() or "Lumi" in observable.GetName():
                observable.setRange(-1e3, 1e3)
        self._nll = model.GetPdf().createNLL(
            self._workspace["obsData"],
            GlobalObservables=model.GetGlobalObservables(),
            Offset="initial",
        )
        self._variables = self._nll.getVariables()
        self.problem = problem_from(self.ours, None, {})
        self._floating = {
            self.problem.index(own.GetName()): own
            for own in self._variables
            if own.GetName() in (*self.problem.names, *self.problem.aliases)
            and not own.isConstant()
        }
        self._initial = self._variables.snapshot()

    def at(self, x):
        for index, variable in self._floating.items():
            variable.setVal(x[index])
        return 2 * self._nll.getVal()

    def gap(self):
        """The largest difference of the two in −2 Δ ln L, over a few random points."""
        problem, rng = self.problem, np.random.default_rng(1)
        noise = rng.normal(size=(5, problem.start.size))
        # One constraint of atlas_3L_eRJR is a Poisson term of 2·10¹¹ events. In RooFit a step of 1%
        # underflows it, and a smaller one is rounded at 10⁻³. So a term that narrow stays put.
        step, constraints = np.full(problem.start.size, 0.01), problem.likelihood.constraints
        step[constraints.index[constraints.width < 1e-5]] = 0.0
        x = np.where(problem.start == 0, 0.3 * noise, problem.start * np.exp(step * noise))
        x = problem.task.clip(x)
        gaps = [problem.likelihood.deviance(own[None], problem.data)[0] - self.at(own) for own in x]
        return float(np.ptp(gaps))

    def _minimum(self):
        minimizer = self._root.RooMinimizer(self._nll)
        minimizer.setPrintLevel(-1)
        minimizer.setStrategy(0)
        minimizer.minimize("Minuit2", "Migrad")
        return 2 * self._nll.getVal()

    def minima(self, value):
        """Free, and with the POI at the value."""
        self._variables.assign(self._initial)
        free, poi = self._minimum(), self._workspace[self.poi]
        poi.setVal(value)
        poi.setConstant(True)
        return free, self._minimum()


def measure(path):
    """Both times, the gap at fixed points, and by how much Minuit's two minima lie above ours."""
    logging.disable(logging.ERROR)
    peer = RooFit(path)
    gap, model = peer.gap(), peer.ours.model()
    both = peer.ours.data(model), model
    value = pyhf_gvm.interval(*both, cl=0.95).intervals[-1][1]
    ours, _ = timed(lambda: pyhf_gvm.scan(*both, values=[value]))
    theirs, minima = timed(lambda: peer.minima(value), warm=False)
    fits = pyhf_gvm.fit(*both), pyhf_gvm.fit(*both, fix={peer.poi: value})
    return (
        ours,
        theirs,
        gap,
        np.subtract(minima, [peer.at(own.parameters) for own in fits]).tolist(),
    )


def _no_comparison(gap, above):
    """Why, if so. A Minuit that stops a little early has done less than we, and still counts."""
    if gap > SAME:
        return "another likelihood"
    if min(above) < -AGREEMENT:
        return "we miss a minimum"
    return "Minuit fails" if max(above) > 1 else ""


def fits(paths):
    header(
        "Workspace", "Gap at fixed points", "Ours [ms]", "RooFit ÷ ours", "Minuit's minima − ours"
    )
    ratios = Ratios()
    for path in paths:
        name, line = path.name.split(".")[0], [sys.executable, __file__, str(path)]
        try:  # in a process of its own, which ROOT may crash
            output = subprocess.run(line, capture_output=True, timeout=PATIENCE, check=True).stdout
        except subprocess.SubprocessError as error:
            is_slow = isinstance(error, subprocess.TimeoutExpired)
            row(name, "", "", f"over {PATIENCE} s" if is_slow else "fails", "")
            continue
        ours, theirs, gap, above = json.loads(output.rpartition(b"RESULT")[2].splitlines()[0])
        fault = _no_comparison(gap, above)
        minima = (
            ", ".join(f"{own:+.2f}" for own in above)
            if max(map(abs, above)) > AGREEMENT
            else "same"
        )
        row(name, f"{gap:.0e}", f"{1e3 * ours:.1f}", ratios.cell(ours, fault or theirs), minima)
    row("Geometric mean", "", "", ratios.mean(), "")


if __name__ == "__main__":
    print("RESULT", json.dumps(measure(sys.argv[1])), flush=True)
