"""Low counts: toy intervals against the exact construction, and the warning of the formulas."""

import re
import sys
import types

import numpy as np
import pytest
from scipy import special, stats
from support import EXAMPLE, built, case, codes, example, normsys, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm import plot
from pyhf_gvm.numerics import progress


def counting(observed, background):
    spec = case("three_events")
    spec["observations"][0]["data"] = [observed]
    spec["channels"][0]["samples"][1]["data"] = [background]
    return spec


def feldman_cousins(observed, background, cl, shift=0.0):
    """The outermost accepted signals, with the level shifted by that much."""
    signals, counts = np.arange(0, 25, 0.002)[:, None], np.arange(80)
    means, best = signals + background, np.maximum(counts, background)
    w = 2 * (means - best + special.xlogy(counts, best) - special.xlogy(counts, means))
    p = (stats.poisson.pmf(counts, means) * (w >= w[:, [observed]] - 1e-9)).sum(axis=1)
    accepted = signals[p > 1 - cl + shift]
    return np.array([accepted.min(), accepted.max()])


@pytest.mark.parametrize(
    ("observed", "background", "cl", "published"),
    [
        (3, 0.5, 0.9, [0.60, 6.92]),
        (6, 3.0, 0.9, [0.15, 8.47]),
        (0, 0.5, 0.9, [0, 1.93]),
        (0, 0.0, 0.9, [0, 2.43]),
        (1, 0.0, 0.6827, None),
        (2, 3.5, 0.95, None),
        (10, 1.2, 0.9, None),
    ],
)
@pytest.mark.long
def test_toy_intervals_are_feldman_and_cousins(observed, background, cl, published):
    with np.errstate(invalid="ignore"):
        error = 3 * np.sqrt(cl * (1 - cl) / 10_000)
        inner, exact, outer = (
            feldman_cousins(observed, background, cl, s) for s in (error, 0, -error)
        )
    if published:
        assert exact == pytest.approx(published, abs=0.011)
    arguments = built(counting(observed, background))
    result = pyhf_gvm.interval(*arguments, cl=cl, calctype="toybased", ntoys=10_000, seed=1)
    ((low, high),), (errors,) = result.intervals, result.intervals_error
    assert outer[0] - 0.01 <= low <= inner[0] + 0.01
    assert inner[1] - 0.01 <= high <= outer[1] + 0.01
    assert errors[1] > 0
    assert errors[0] > 0 or low == 0


def test_a_small_systematic_does_not_hide_the_steps():
    spec = counting(3, 0.5)
    spec["channels"][0]["samples"][1]["modifiers"] = [normsys("s", 1.001)]
    result = pyhf_gvm.interval(*built(spec), cl=0.9, calctype="toybased", ntoys=2000, seed=1)
    # The systematic breaks each tie at random, which moves the ends inwards by up to one tooth.
    assert result.intervals[0] == pytest.approx((0.7, 6.7), abs=0.35)
    assert min(result.intervals_error[0]) > 0


FUNCTIONS = {
    "cls": lambda *a: pyhf_gvm.hypotest(1.0, *a),
    "limit": pyhf_gvm.upper_limit,
    "significance": pyhf_gvm.significance,
    "interval": pyhf_gvm.interval,
    "scan": pyhf_gvm.scan,
    "ranking": pyhf_gvm.ranking,
    "gof": pyhf_gvm.goodness_of_fit,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_the_warning_follows_the_bins_that_carry_the_signal(name, epsilon):
    def result(counts):
        background = sample("b", [counts, 5000], normsys("s", 1.02, epsilon=epsilon))
        observed = [round(counts + 2 * counts**0.5), 5000]
        return FUNCTIONS[name](*built(workspace(observed, signal([counts**0.5, 0]), background)))

    assert "few-events" in codes(result(2))
    assert "few-events" not in codes(result(200))


def test_thin_bins_without_signal_are_harmless():
    spec = workspace([520, 0, 1], signal([30, 0, 0]), sample("b", [500, 0.2, 1]))
    assert codes(pyhf_gvm.upper_limit(*built(spec))) == set()


@pytest.mark.parametrize(
    "name",
    ["cls", "limit", "significance", "interval", "gof", "scan", "ranking", "region", "stress"],
)
def test_the_advice_of_a_warning_works_for_its_command(command, saved, name):
    background = sample("b", [2, 3], normsys("s", 1.2, epsilon=0.6))
    spec = workspace([9, 14], signal([3, 0]), background)
    own = {"region": ["--parameter", "s", "--points", 5], "stress": ["--grid", "0.6"]}.get(name, [])
    warnings = command.json(name, saved(spec), *own)["warnings"]
    message = [w["message"] for w in warnings if w["code"] == "outside-expansion"][-1]
    other = re.search(r"the command '(\w+)'", message)
    line = [other[1]] if other else [name, *own]
    advice = re.search(r"--calctype \w+", message)[0].split()
    line += ["--only", "observed"] * (name == "limit")
    assert command.json(*line, saved(spec), *advice, "--precision", 1, "--seed", 1)["seed"] == 1


@pytest.fixture(scope="module")
def tutorial():
    return built(example(), {"JE?": "bad", "*theory*": "ugly"})


def test_the_bands_of_a_curve_fall_and_are_in_order(tutorial):
    result = pyhf_gvm.upper_limit(*tutorial)
    bands = np.array(result.curve.cls_exp)
    assert (np.diff(bands, axis=0) < 0).all()
    assert (np.diff(bands, axis=1) >= 0).all()
    for position in (3, -1):
        single = pyhf_gvm.hypotest(result.curve.values[position], *tutorial)
        assert single.cls_exp == pytest.approx(bands[position], rel=1e-4)
        assert codes(single) - {"few-events"} == set(result.curve.warnings[position])
    assert "outside-expansion" in codes(result)
    legend = [text.get_text() for text in plot.limit(result).legends[0].get_texts()]
    assert "Outside the expansion" in legend


def test_a_toy_curve_has_errors_and_ends_with_its_toys():
    result = pyhf_gvm.upper_limit(
        *built(counting(12, 10.0)), calctype="toybased", ntoys=300, seed=1
    )
    values, errors = np.array(result.curve.cls_exp), np.array(result.curve.cls_exp_error, float)
    assert (np.isnan(errors) == (values == 0)).all()
    assert np.isnan(errors[-1, 0])
    assert (errors[values > 0] > 0).mean() > 0.9
    (axes,) = plot.limit(result).axes
    assert len(axes.containers) == 6
    assert all((line.get_ydata() != 0).all() for line in axes.lines[:1])


def test_only_one_kind_of_limit(command):
    both = command.json("limit", EXAMPLE)
    observed, expected = (
        command.json("limit", EXAMPLE, "--only", only) for only in ("observed", "expected")
    )
    assert observed["limit_obs"] == pytest.approx(both["limit_obs"], rel=1e-5)
    assert expected["limit_exp"] == pytest.approx(both["limit_exp"], rel=1e-5)
    assert (expected["limit_obs"], observed["limit_exp"]) == (None, [None] * 5)
    assert set(expected["curve"]["CLs_obs"]) == {None}
    assert plot.limit(pyhf_gvm.upper_limit(*built(example()), only="expected")).axes


def test_progress_shows_in_a_notebook(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "find_spec", lambda _: None)
    monkeypatch.setattr(progress, "_NOTEBOOK_DELAY", 0.0)
    pyhf_gvm.significance(*built(example()), calctype="toybased", ntoys=100)
    assert re.search(r"0/100 \[.*<.*toy/s", capsys.readouterr().err)
