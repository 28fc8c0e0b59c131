"""Calibrated limits where systematics can hide or reshape the signal, and minima compete."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text
from support import built, codes, histosys, normsys, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm import plot
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.toys import limits, tuning
from pyhf_gvm.calibration.toys.checks.choosing import Correction
from pyhf_gvm.calibration.toys.tails.weighted import weighted_tails
from pyhf_gvm.fitting import allowed_region
from pyhf_gvm.infer import limit
from pyhf_gvm.results import GridPoint
from pyhf_gvm.studies import signal_grid

ROUGH = {"precision": 0.1, "seed": 1}
STAGES = "FOR_THE_MAIN_RESULTS", "FOR_A_BAND"
WIDE = [{"name": "mu", "bounds": [[0, 1000]]}]


def hidden(shift, epsilon):
    own = signal([10.0], histosys("acceptance", [10 + shift], [10 - shift]))
    spec = workspace([17], own, sample("b", [20.0]), parameters=WIDE)
    return built(spec, {"acceptance": epsilon})


def reshaped():
    own = signal(
        [2.0, 1.0, 0.2],
        histosys("a", [0.0, 3.0, 2.2], [4.0, -1.0, 0.1]),
        histosys("c", [2.6, -1.0, 0.2], [1.0, 3.0, 2.2]),
    )
    background = sample("b", [6.0, 5.0, 7.0], normsys("n", 1.2))
    return built(workspace([6, 5, 7], own, background, parameters=WIDE), {"*": 0.5})


@pytest.fixture(scope="module")
def hideable():
    arguments = hidden(2.0, 0.7)
    return arguments, pyhf_gvm.upper_limit(*arguments, **ROUGH)


def test_a_signal_that_a_pull_can_hide_is_not_excluded_for_good(hideable):
    arguments, result = hideable
    plain = pyhf_gvm.hypotest(100.0, *arguments, calctype="toybased", ntoys=2000, seed=2)
    assert result.limit_obs < 2
    assert plain.cls_obs > 0.05 + 3 * plain.cls_obs_error
    assert any("rises above the level again" in own.message for own in result.warnings)
    # The search for the top band ends on the plateau, well short of 70 times its guess.
    assert result.limit_exp[4] == np.inf
    assert plain.cls_exp[4] > 0.05
    assert max(result.curve.values) < 60


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.long
def test_the_lowest_band_ends_in_a_dip_of_cls(seed):
    """The analytic limit is infinite, and the toys' profiles have a kink between tested strengths.

    A million plain toys give CLs = 0.0628, 0.0473 and 0.0383, each ± 0.0013, at 0.6, 0.7 and 0.8.
    """
    result = pyhf_gvm.upper_limit(*hidden(3.5, 0.5), precision=0.05, seed=seed)
    error = np.hypot(result.limit_exp_error[0], 0.01)
    assert result.limit_exp[0] == pytest.approx(0.68, abs=3 * error)
    assert error < 0.1
    assert "unsettled" not in codes(result)


@pytest.mark.long
def test_the_top_band_of_a_signal_that_has_a_minimum_of_its_own():
    """40,000 plain toys give CLs = 0.0585, 0.0517 and 0.0457, each ± 0.0016, at 7.7, 7.9, 8.1."""
    result = pyhf_gvm.upper_limit(*reshaped(), precision=0.05, seed=7)
    error = np.hypot(result.limit_exp_error[4], 0.05)
    assert result.limit_exp[4] == pytest.approx(7.95, abs=2 * error)


def test_a_band_has_a_limit_if_a_higher_one_has(monkeypatch):
    """Here its guess is so low that the search from there gives up."""
    whole = pyhf_gvm.upper_limit(*hidden(0.5, 0.3), **ROUGH)
    analytic = limit._asymptotic_limits
    factors = [1, 0.005, 0.005, 1, 1, 1]
    monkeypatch.setattr(
        limit, "_asymptotic_limits", lambda *own: np.multiply(analytic(*own), factors)
    )
    misled = pyhf_gvm.upper_limit(*hidden(0.5, 0.3), **ROUGH)
    errors = np.hypot(misled.limit_exp_error[:2], whole.limit_exp_error[:2])
    assert (np.abs(np.subtract(misled.limit_exp, whole.limit_exp)[:2]) < 3 * errors).all()
    assert "no-limit" not in codes(misled)


def test_a_dip_far_below_the_guess_is_the_limit_or_within_its_error(monkeypatch):
    """A second bin, whose weak signal no pull hides, makes CLs cross the level once more."""
    own = signal([10.0, 0.1], histosys("acceptance", [11.0, 0.1], [9.0, 0.1]))
    spec = workspace([17, 20], own, sample("b", [20.0, 20.0]), parameters=WIDE)
    arguments = built(spec, {"acceptance": 0.7})
    monkeypatch.setattr(limit, "_asymptotic_limits", lambda *_: [90, 0.6, 0.8, 1.2, 1.2, 1.2])
    found = pyhf_gvm.upper_limit(*arguments, **ROUGH)
    plain = pyhf_gvm.hypotest(found.limit_obs, *arguments, calctype="toybased", ntoys=2000, seed=2)
    assert plain.cls_obs == pytest.approx(0.05, abs=3 * plain.cls_obs_error)
    assert found.limit_obs_error < 0.1 * found.limit_obs < 0.1

    monkeypatch.setattr(tuning, "MOST_LOOKS", 0)  # as if the search had run out
    missed = pyhf_gvm.upper_limit(*arguments, **ROUGH)
    assert 30 < missed.limit_obs < found.limit_obs + 1.1 * missed.limit_obs_error


def test_the_curve_takes_its_correction_from_the_nearest_checks(monkeypatch):
    """Not from where the search for a limit ended, which can be a thousand times further out."""
    arguments = hidden(0.5, 0.3)
    before = pyhf_gvm.upper_limit(*arguments, **ROUGH)
    run = limits.LimitSearch.run

    def ending_far_out(search, results):
        run(search, results)
        last = max(search.cls.visited)
        search.cls._corrections[1] |= {last: Correction(), last + 60: Correction(50.0, 4.0)}

    monkeypatch.setattr(limits.LimitSearch, "run", ending_far_out)
    after = pyhf_gvm.upper_limit(*arguments, **ROUGH)
    medians = [np.array(own.curve.cls_exp)[:, 2] for own in (after, before)]
    assert medians[0] == pytest.approx(medians[1])
    assert min(medians[0]) < 0.05


@pytest.mark.parametrize(("outliers", "is_heavy"), [(0.0, False), (0.05, True)])
def test_a_heavy_tail_is_seen(outliers, is_heavy):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=4000) + 4.0 * (rng.random(4000) < outliers)
    weights = [np.full(4000, 1 / 4000)] * 2
    found = weighted_tails(np.maximum(roots, 0) ** 2, weights, 9.0, rng.random((64, 4000)) < 0.5)
    assert found.has_a_heavy_tail == is_heavy


def test_a_heavy_tail_gets_plain_signal_toys(monkeypatch):
    """Five of them in a tail of 5% × 2.3%."""
    with_them = pyhf_gvm.upper_limit(*hidden(2.0, 0.5), **ROUGH)
    monkeypatch.setattr(tuning, "PLAIN_IN_A_HEAVY_TAIL", 0.0)
    without = pyhf_gvm.upper_limit(*hidden(2.0, 0.5), **ROUGH)
    assert with_them.toys_in_all > 5 / (0.05 * 0.023) > without.toys_in_all


@pytest.fixture(scope="module")
def whole():
    return pyhf_gvm.upper_limit(*hidden(1.5, 0.3), precision=0.05, seed=1)


@pytest.mark.parametrize(
    "budget",
    [
        {"MOST_ROUNDS": 1},
        {stage: getattr(tuning, stage)._replace(fits=0.0) for stage in STAGES},
        {stage: getattr(tuning, stage)._replace(checks=0.0) for stage in STAGES},
    ],
    ids=["rounds", "fits", "checks"],
)
def test_a_search_that_runs_out_says_so_and_keeps_its_limits(whole, budget, monkeypatch):
    for name, value in budget.items():
        monkeypatch.setattr(tuning, name, value)
    cut = pyhf_gvm.upper_limit(*hidden(1.5, 0.3), precision=0.05, seed=1)
    assert "unsettled" in codes(cut) - codes(whole)
    errors = np.hypot(cut.limit_exp_error, whole.limit_exp_error)
    assert (np.abs(np.subtract(cut.limit_exp, whole.limit_exp)) < 3 * errors).all()


def test_a_local_fit_leaves_an_impossible_start_by_smaller_pulls():
    with running(*hidden(2.0, 0.5), {}) as run:
        problem = run.problem
        task = problem.task.fixing(np.array([problem.poi]), np.array([10.0]))
        pull = problem.index("acceptance")
        start = task.clip(problem.start)
        start[0, pull] = -7.0  # 20 + 10 × (10 − 2 × 7) events
        likelihood = problem.local_descent.likelihood
        assert likelihood.deviance(start, task.data)[0] == np.inf
        found = allowed_region.allowed_points(likelihood, task, start)
        assert found[0, pull] == pytest.approx(-4.9)
        assert likelihood.deviance(found, task.data)[0] < np.inf


def test_a_band_on_a_plateau_is_a_bound_and_is_drawn_as_one(hideable):
    arguments, result = hideable
    bounds = result.to_dict()["limit_exp_lower_bound"]
    assert [bound is None for bound in bounds] == np.isfinite(result.limit_exp).tolist()
    assert bounds[4] > result.limit_obs
    plain = pyhf_gvm.hypotest(bounds[4], *arguments, calctype="toybased", ntoys=2000, seed=2)
    assert plain.cls_exp[4] > 0.05
    legend = [text.get_text() for text in plot.limit(result).findobj(Text)]
    assert f"+2σ limit > {bounds[4]:.3g}" in legend
    assert "limit_exp_lower_bound" not in pyhf_gvm.upper_limit(*hidden(0.5, 0.3), **ROUGH).to_dict()


@pytest.mark.parametrize("axis", ["m1", "log(m1)"])
def test_a_signal_beyond_a_rise_of_cls_lies_outside_the_contour(hideable, axis):
    """The same curve is read for ever larger signals, of which only the middle one is excluded."""
    result = hideable[1]
    curve, points = result.curve, []
    dip = curve.values[np.nanargmin(curve.cls_obs)]
    for size in (0.5 * result.limit_obs, dip, curve.values[-1]):
        scaled = replace(
            result,
            limit_obs=result.limit_obs / size,
            limit_exp=tuple(np.divide(result.limit_exp, size)),
            curve=replace(curve, values=tuple(np.divide(curve.values, size))),
        )
        sides = signal_grid.significances_from_limits(scaled)
        points.append(GridPoint(f"{size}", (size,), scaled, significances=sides))
    first, second = np.ravel(signal_grid.gathered(["m1"], points, 0.95, axis).contours["observed"])
    assert min(first, second) < dip < max(first, second)
