"""Datacards against the values of Combine 10.6, and through ``convert``."""

import json
from functools import cache

import numpy as np
import pytest
from formats.test_histfactory import at, check_points
from scipy import special
from support import ROOT, SHARED, problem_of, realdata

import pyhf_gvm

OURS = ROOT / "tests" / "cases" / "datacards"
OTHERS = SHARED / "formats" / "datacards"
# At 29σ this has minima at 833.28, 842.92 and 844.75, from 200 random starts. Combine has 834.31.
LOWER_THAN_COMBINE = {"ci-large-yields": {"0": 833.276}}
UNCONSTRAINED = ("free", "RooUniform")


def cases():
    folders = [*OURS.iterdir(), *(f for f in OTHERS.glob("*") if not (OURS / f.name).exists())]
    for folder in sorted(folders):
        expected = json.loads((folder / "expected.json").read_text())
        marks = [pytest.mark.realdata] if folder.parent == OTHERS else []
        if "parameters" in expected:
            yield pytest.param(folder / expected["card"], expected, id=folder.name, marks=marks)


every_card = pytest.mark.parametrize(("path", "expected"), list(cases()))


@cache
def read(path, mass):
    return pyhf_gvm.Workspace.read(path, mass=mass)


def check_likelihood(workspace, expected):
    model, problem = workspace.model(), problem_of(workspace)
    assert set(np.array(problem.names)[problem.floating]) <= expected["parameters"].keys()
    for name, own in expected["parameters"].items():
        index, (low, high) = problem.index(name), own["range"]
        assert problem.start[0, index] == own["start"]
        ours = list(model.config.suggested_bounds()[index])
        if name.startswith("prop_bin") and own["constraint"] == "RooPoisson":
            # ROOT finds this quantile from 1 − p, of which doubles keep three or four digits.
            tails = special.gammainc(own["start"], [ours[0], low]) / special.ndtr(-7)
            assert tails[0] == pytest.approx(1, rel=1e-9)
            assert tails[1] == pytest.approx(1, rel=1e-3)
            ours[0] = low
        wanted = [-1e30 if low is None else low, 1e30 if high is None else high]
        assert ours == pytest.approx(wanted, rel=2e-7)
        assert model.named[name].constrained == (own["constraint"] not in UNCONSTRAINED)
    check_points(workspace, [{"values": {}, "twice_dnll": 0, **expected}, expected["point"]])


@every_card
def test_against_combine(engine, monkeypatch, path, expected):
    # The curve follows the limits, and Combine gives none to compare it with.
    monkeypatch.setattr("pyhf_gvm.infer.limit_curve._POINTS", 2)
    workspace = read(path, expected["mass"])
    check_likelihood(workspace, expected)
    if "best_fit" not in expected:
        return
    bounds, (low, high) = {"r": expected["r_range"]}, expected["interval"]
    fit = pyhf_gvm.fit(workspace, bounds=bounds).to_dict()["mle_parameters"]
    assert fit["r"][0] == pytest.approx(expected["best_fit"], abs=0.005 * (high - low))
    values = list(map(float, expected["w"]))
    scan = pyhf_gvm.scan(workspace, values=values, bounds=bounds, correction="none")
    wanted = expected["w"] | LOWER_THAN_COMBINE.get(path.parent.name, {})
    assert scan.statistic == pytest.approx(list(wanted.values()), abs=0.005)
    limit = pyhf_gvm.upper_limit(workspace)
    assert limit.limit_obs == pytest.approx(expected["limit_observed"], rel=0.005)
    assert limit.limit_exp[2] == pytest.approx(expected["limit_expected"][2], rel=0.005)
    assert not [own for own in limit.warnings if "'r'" in own.message and own.code == "at-bound"]


@every_card
@pytest.mark.long_if_published
def test_convert_gives_the_same_likelihood(command, saved, path, expected):
    given = path, "--mass", expected["mass"]
    converted = saved(command.json("convert", *given))
    check_likelihood(pyhf_gvm.Workspace.read(converted), expected)
    direct = read(path, expected["mass"]).with_epsilon({"*": 0.3})
    again = pyhf_gvm.Workspace.read(saved(command.json("convert", *given, "--epsilon", "*=0.3")))
    deviances = [
        own.likelihood.deviance(at(own, expected["point"]["values"]), own.data)
        for own in map(problem_of, (direct, again, direct.with_epsilon({"*": 0})))
    ]
    assert deviances[0] == deviances[1] != deviances[2]


@realdata
def test_pdfs_in_a_rooworkspace_have_the_rates_of_the_card():
    samples = read(OTHERS / "roodatahist" / "card_histPdf.txt", 125)["channels"][0]["samples"]
    assert [sum(own["data"]) for own in samples] == pytest.approx([500.0, 6289.65])
