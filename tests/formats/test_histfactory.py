"""HS3 and XML files against the values of RooFit 6.40, and through ``convert``."""

import json

import numpy as np
import pytest
from support import ROOT, SHARED, problem_of, realdata, without_input_warnings

import pyhf_gvm

OURS = ROOT / "tests" / "cases" / "histfactory"
OTHERS = SHARED / "formats" / "histfactory"
# 2Ljets_DRInt has this in its file, as RooFit reads it too, but 1000 among its expected values.
UNBOUNDED_IN_THE_FILE = {"mu_Discovery": 1e30}
REFUSALS = {"gamma": "Gamma", "lognormal": "LogNormal"}
# This file has no values of its own. It is what ROOT makes of that XML.
SAME_AS = {"hist2workspace_output.root": "config/example.xml"}


def cases(is_refused):
    folders = [*OURS.iterdir(), *(f for f in OTHERS.glob("*") if not (OURS / f.name).exists())]
    for folder in sorted(folders):
        expected = json.loads((folder / "expected.json").read_text())
        for name in expected["files"]:
            values = expected["files"][SAME_AS.get(name, name)]
            if isinstance(values, str) == is_refused:
                marks = [pytest.mark.realdata] if folder.parent == OTHERS else []
                measurement = expected.get("measurement") if name.endswith(".xml") else None
                given = folder / name, measurement, values
                yield pytest.param(*given, id=f"{folder.name}/{name}", marks=marks)


every_file = pytest.mark.parametrize(("path", "measurement", "expected"), list(cases(False)))


def at(problem, values):
    x = problem.start.copy()
    for name, value in values.items():
        x[0, problem.index(name)] = value
    return x


def check_likelihood(workspace, expected):
    model, problem = workspace.model(), problem_of(workspace)
    assert len(problem.names) == len(expected["parameters"])
    for name, (start, low, high, is_constant) in expected["parameters"].items():
        index = problem.index(name)
        assert problem.start[0, index] == start
        assert problem.floating[index] != is_constant
        high = UNBOUNDED_IN_THE_FILE.get(name, high)
        assert model.config.suggested_bounds()[index] == pytest.approx([low, high], rel=2e-7)
    assert problem.poi == problem.index(expected["poi"])
    start = {"values": {}, "twice_dnll": 0, **expected}
    check_points(workspace, [start, *expected["points"].values()])


def check_points(workspace, points):
    """Of the engine, and of ``logpdf``. Combine pads short channels with empty bins."""
    model = workspace.model()
    problem, data = problem_of(workspace), workspace.data(model)
    for point in points:
        x = at(problem, point["values"])
        for found in (problem.likelihood.response.expected(x)[0], model.expected_actualdata(x[0])):
            for channel, yields in point["yields"].items():
                own = found[problem.channels[channel]]
                assert own == pytest.approx(yields[: len(own)], rel=1e-6, abs=1e-12)
                assert sum(yields[len(own) :]) <= 1e-6 * own.sum()
        deviances = problem.likelihood.deviance(np.vstack([x, problem.start]), problem.data)
        logs = [model.logpdf(own[0], data)[0] for own in (x, problem.start)]
        assert deviances[0] - deviances[1] == pytest.approx(point["twice_dnll"], abs=1e-3)
        assert -2 * (logs[0] - logs[1]) == pytest.approx(point["twice_dnll"], abs=1e-3)


@every_file
def test_against_roofit(engine, path, measurement, expected):
    workspace = pyhf_gvm.Workspace.read(path, measurement=measurement)
    check_likelihood(workspace, expected)
    fit, values = pyhf_gvm.fit(workspace), list(map(float, expected["w"]))
    poi = workspace["measurements"][0]["config"]["poi"]
    low, high = expected["parameters"][expected["poi"]][1:3]
    wider = {poi: (min(low, *values), max(high, *values))}
    scan = pyhf_gvm.scan(workspace, values=values, correction="none", bounds=wider)
    assert list(scan.statistic) == pytest.approx(list(expected["w"].values()), abs=0.005)
    best, error = (fit.to_dict()[key][poi][0] for key in ("mle_parameters", "uncertainties"))
    assert best == pytest.approx(expected["best_fit"], abs=0.01 * (error or 0.1))


@every_file
@pytest.mark.long_if_published
def test_convert_keeps_the_likelihood(command, saved, path, measurement, expected):
    choice = ["--measurement", measurement] if measurement else []
    converted = command.json("convert", path, *choice)
    check_likelihood(pyhf_gvm.Workspace.read(saved(converted)), expected)
    sources = command.json("inspect", path, *choice)["sources"]
    rules = [f"--epsilon={own['name']}=0.3" for own in sources[:8]]
    original = without_input_warnings(command.json("fit", path, *choice, *rules))
    assert command.json("fit", saved(converted), *rules) == original
    assert command.json("fit", saved(command.json("convert", path, *choice, *rules))) == original


@realdata
@pytest.mark.parametrize(("path", "measurement", "expected"), list(cases(True)) or [[None] * 3])
def test_what_cannot_be_read_is_refused_by_name(command, path, measurement, expected):
    message = command.refusal("fit", path, *(["--measurement", measurement] if measurement else []))
    assert (
        next((REFUSALS[key] for key in REFUSALS if key in expected), "not HistFactory") in message
    )
