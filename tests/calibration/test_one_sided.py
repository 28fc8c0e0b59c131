"""Systematics with both variations on one side: how they are listed, warned of and symmetrised."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import ROOT, built, codes, histosys, normsys, sample, signal, signal_points, workspace

import pyhf_gvm
from pyhf_gvm.reporting.figures import Figures
from pyhf_gvm.reporting.findings import Part


def noisy_signal(even, count=30):
    """Each variation of a signal of 400 events is ``even`` ± 4, as from few simulated events."""
    shapes = [histosys(f"jet{i}", [404 + even], [396 + even]) for i in range(count)]
    return workspace([40_000], signal([400.0], *shapes), sample("b", [40_000.0]))


def lopsided():
    shape = histosys("shape", [14.0, 23.0], [12.0, 19.0])
    top = sample("top", [10.0, 20.0], shape, normsys("rate", 1.44, 1.0))
    return workspace([12, 21], signal([2.0, 1.0], histosys("shape", [5.0, 1.0], [-2.0, 1.0])), top)


def variations(spec):
    samples = spec["channels"][0]["samples"]
    pairs = ((s["name"], m) for s in samples for m in s["modifiers"] if m["data"])
    return {(name, m["name"]): np.ravel(list(m["data"].values())).tolist() for name, m in pairs}


@pytest.mark.parametrize(("even", "is_off"), [(0.0, False), (-0.2, False), (-4.0, True)])
def test_the_warning_comes_where_toys_disagree(even, is_off):
    arguments = built(noisy_signal(even))
    analytic = pyhf_gvm.hypotest(1.0, *arguments)
    toys = pyhf_gvm.hypotest(1.0, *arguments, precision=0.03, seed=1)
    gap = abs(np.diff(stats.norm.isf([analytic.clsb, toys.clsb]))[0])
    assert (gap > 0.1) == ("one-sided" in codes(analytic)) == is_off
    assert "one-sided" not in codes(toys)


@pytest.mark.parametrize("epsilon", [0.0, 0.3])
def test_auto_doubts_it_and_symmetrising_cures_it(epsilon):
    given = pyhf_gvm.Workspace(noisy_signal(-4.0)).with_epsilon({"*": epsilon})
    found = pyhf_gvm.upper_limit(given, only="observed", calctype="auto", precision=0.2, seed=1)
    assert "one-sided systematics" in found.reason
    assert "signal" in found.asymptotic.warnings[0].message
    cured = pyhf_gvm.upper_limit(given.symmetrise("signal/*"), only="observed")
    assert codes(cured) == {"symmetrised"}
    assert (
        cured.limit_obs == pyhf_gvm.upper_limit(*built(noisy_signal(0.0), {"*": epsilon})).limit_obs
    )


def test_inspect_lists_them(command, saved):
    shown = command.json("inspect", saved(lopsided()))
    place = {"name": "shape", "channel": "SR", "bin": 0}
    shape, rate = shown["one_sided"]
    assert shape == place | {"sample": "top", "nominal": 10, "up": 14, "down": 12}
    assert (rate["name"], rate["bin"], rate["up"]) == ("rate", 1, pytest.approx(28.8))
    assert shown["driving_negative"] == [
        place | {"sample": "signal", "nominal": 2, "up": 5, "down": -2}
    ]
    sums = {(row["sample"], row["bin"]): row["times_nominal"] for row in shown["even_sums"]}
    wanted = {("top", 0): 0.3 + np.log(1.2), ("top", 1): 0.05 + np.log(1.2), ("signal", 0): -0.25}
    assert sums == pytest.approx(wanted)
    after = command.json("inspect", saved(lopsided()), "--symmetrise", "*")
    assert after["one_sided"] == after["even_sums"] == []


@pytest.mark.parametrize(
    ("pattern", "changed"),
    [
        ("rate", {("top", "rate"): [1.2, 1 / 1.2]}),
        ("top/sh*", {("top", "shape"): [11, 22, 9, 18]}),
        ("shape", {("top", "shape"): [11, 22, 9, 18], ("signal", "shape"): [5.5, 1, -1.5, 1]}),
    ],
)
def test_a_pattern_reaches_what_it_names_and_no_more(command, saved, pattern, changed):
    given = pyhf_gvm.Workspace(lopsided())
    converted = command.json("convert", saved(lopsided()), "--symmetrise", pattern)
    for found in (given.symmetrise(pattern), converted):
        for key, values in (variations(lopsided()) | changed).items():
            assert variations(found)[key] == pytest.approx(values)
    assert variations(given) == variations(lopsided())


@pytest.mark.parametrize("name", ["fit", "cls", "limit", "gof", "ranking", "yields", "stress"])
def test_every_result_says_so(command, saved, name):
    result = command.json(name, saved(lopsided()), "--symmetrise", "top/*")
    assert "symmetrised" in [warning["code"] for warning in result["warnings"]]


def test_it_survives_rules_and_pickles():
    given = pyhf_gvm.Workspace(lopsided()).symmetrise("*").with_epsilon({"*": 0.2})
    assert "symmetrised" in codes(pyhf_gvm.fit(pickle.loads(pickle.dumps(given))))


def test_it_reaches_a_card(command):
    card = ROOT / "examples" / "datacard" / "card.txt"
    assert command.json("inspect", card)["even_sums"]
    assert not command.json("inspect", card, "--symmetrise", "*")["even_sums"]


def test_it_reaches_each_point_of_a_grid_and_the_report(monkeypatch):
    spec = noisy_signal(-4.0)
    points = signal_points(spec, [1.0, 1.0001])
    grid = pyhf_gvm.signal_grid(pyhf_gvm.Workspace(spec), points, symmetrise="signal/jet*")
    assert [codes(point.result) for point in grid.points] == [{"symmetrised"}] * 2
    monkeypatch.setattr(Figures, "drawn", lambda *_: Part())
    given, quick = pyhf_gvm.Workspace(lopsided()), {"calctype": "asymptotics", "seed": 1}
    assert "One-sided systematics" in pyhf_gvm.report(given, **quick).html
    assert (
        "not the likelihood as it was given" in pyhf_gvm.report(given.symmetrise("*"), **quick).html
    )


@pytest.mark.parametrize(
    ("file", "pattern", "message"),
    [
        (None, "shpe", "Did you mean 'shape'"),
        (None, "tpo/shape", "The samples that have any are"),
        (None, "signal/rate", "matches no histosys or normsys"),
        (ROOT / "examples" / "muon_g2.yaml", "*", "Drop --symmetrise"),
    ],
)
def test_a_pattern_without_a_match_is_refused(command, saved, file, pattern, message):
    assert message in command.refusal("fit", file or saved(lopsided()), "--symmetrise", pattern)
