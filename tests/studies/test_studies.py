"""Stress tests, rankings and regions."""

import numpy as np
import pytest
from scipy import stats
from support import (
    EXAMPLE,
    SHARED,
    built,
    codes,
    example,
    normsys,
    published,
    realdata,
    sample,
    signal,
    workspace,
)

import pyhf_gvm
from pyhf_gvm import Combination
from pyhf_gvm.infer import significance


def excess():
    """'rare' is nothing at ε = 0, but can grow to explain the excess."""
    main = sample("b", [100, 100], normsys("main", 1.1))
    return workspace(
        [175, 110], signal([60, 10]), main, sample("r", [2, 0.3], normsys("rare", 1.5))
    )


def half_length(result):
    return 0.5 * np.diff(result.intervals).sum()


SINGLE = {
    "significance": lambda *a: pyhf_gvm.significance(*a).significance,
    "limit": lambda *a: pyhf_gvm.upper_limit(*a).limit_obs,
    "interval": lambda *a: half_length(pyhf_gvm.interval(*a)),
    "gof": lambda *a: pyhf_gvm.goodness_of_fit(*a).significance,
}


@pytest.mark.parametrize("quantity", SINGLE)
def test_each_value_is_that_of_the_single_computation(quantity):
    result = pyhf_gvm.stress(*built(excess(), {"main": 0.2}), quantity=quantity, grid=[0, 0.5])
    for curve in (*result.sources, result.all):
        for epsilon, value in zip(curve.epsilon, curve.values, strict=True):
            rules = ["main=0.2", f"{'*' if curve is result.all else curve.name}={epsilon}"]
            assert value == pytest.approx(SINGLE[quantity](*built(excess(), rules)), rel=1e-9)


def test_a_source_without_gaussian_impact_can_come_first():
    impacts = pyhf_gvm.ranking(*built(excess())).parameters
    assert [entry.name for entry in impacts] == ["main", "rare"]
    result = pyhf_gvm.stress(*built(excess()), quantity="significance", threshold=3)
    first = result.sources[0]
    assert first.name == "rare"
    assert SINGLE["significance"](
        *built(excess(), {"rare": first.breaking_epsilon})
    ) == pytest.approx(3, abs=2e-3)
    assert "outside-expansion" in codes(result)


def test_an_interval_is_lost_when_it_reaches_the_threshold():
    combination = Combination([0, 0.5], 0.2, syst=[1, 3])
    curve = pyhf_gvm.stress(combination, threshold=1.1).sources[0]
    end = pyhf_gvm.interval(
        combination.with_epsilon({curve.name: curve.breaking_epsilon})
    ).intervals[0][1]
    assert (curve.name, end) == ("y1", pytest.approx(1.1, abs=1e-3))


def test_scaling_what_is_set(command):
    result = command.json("stress", EXAMPLE, "--scale", "--grid", "0,0.5,1", "--jobs", 2)
    (source,) = result["sources"]
    assert (source["name"], source["epsilon"]) == ("ttbar_theory_shower", [0, 0.3, 0.6])
    assert source["values"][2] == result["baseline"]
    assert source["breaking_epsilon"] is None
    assert result["all"]["epsilon"] == [0, 0.5, 1]


def test_stress_with_toys_shares_one_seed():
    muon, toys = (
        Combination.read(EXAMPLE.with_name("muon_g2.yaml")),
        {"calctype": "toybased", "ntoys": 500},
    )
    result = pyhf_gvm.stress(muon, quantity="gof", grid=[0.6], **toys)
    single = pyhf_gvm.goodness_of_fit(muon.with_epsilon({"*": 0.6}), seed=result.seed, **toys)
    assert (result.sources[0].values, result.sources[0].values_error) == (
        (single.significance,),
        (single.significance_error,),
    )


def test_a_failed_point_is_reported_and_the_rest_finish(monkeypatch):
    real = significance.observed_significance

    def flaky(run):
        if run.problem.epsilon == {"rare": 0.3}:
            raise pyhf_gvm.FitError("no luck")
        return real(run)

    monkeypatch.setattr(significance, "observed_significance", flaky)
    result = pyhf_gvm.stress(
        *built(excess()), quantity="significance", grid=[0, 0.3, 0.6], threshold=3
    )
    values = {curve["name"]: curve["values"] for curve in result.to_dict()["sources"]}
    assert [value is None for value in values["rare"] + values["main"]] == [False, True] + [
        False
    ] * 4
    assert "failed" in codes(result)


def test_ranking_equals_single_intervals_and_fits():
    arguments, options = built(example(), {"JES": 0.3}), {"bounds": {"mu": (-5, 5)}}
    result = pyhf_gvm.ranking(*arguments, **options)
    assert result.parameters[0].name == result.sources[0].name == "ttbar_theory_shower"
    for entry in result.parameters[:3]:
        single = pyhf_gvm.interval(*arguments, parameter=entry.name, **options)
        np.testing.assert_allclose(entry.intervals, single.intervals, atol=1e-5)
        moved = pyhf_gvm.fit(*arguments, fix={entry.name: entry.intervals[0][1]}, **options)
        assert entry.impact[1] == pytest.approx(
            moved.mle_parameters["mu"][0] - result.best_fit, abs=1e-5
        )
    top = result.sources[0]
    assert top.fitted_sigma**2 == pytest.approx((1 + 0.72 * top.pull**2) / 1.72)
    assert sum(source.bartlett_share for source in result.sources) == pytest.approx(
        result.bartlett_factor - 1
    )


def test_ranking_refits_the_leading_and_takes_the_others_from_the_covariance():
    arguments, options = built(example(), {"*": 0}), {"bounds": {"mu": (-5, 5)}}
    every = {own.name: own for own in pyhf_gvm.ranking(*arguments, **options).parameters}
    found = pyhf_gvm.ranking(*arguments, refit=2, **options).parameters
    assert all(own.refitted for own in every.values())
    assert [own.name for own in found if own.refitted] == list(every)[:2]
    assert {own.name for own in found} == every.keys()
    fit = pyhf_gvm.fit(*arguments, **options)
    for own in found:
        if own.refitted:
            assert own.impact == pytest.approx(every[own.name].impact, abs=1e-6)
        elif own.name in fit.uncertainties:
            (low, high), (width,) = own.intervals[0], fit.uncertainties[own.name]
            assert (high - low) / 2 == pytest.approx(width, rel=1e-3)


def test_impacts_from_the_covariance_are_exact_for_gaussian_measurements():
    shifts = {"a": [2, 1, 0.5], "b": [0.1, -0.4, 1], "c": [0.3, 0.3, 0.2]}
    sources = [{"name": name, "shifts": own} for name, own in shifts.items()]
    combination = Combination([1, 2, 4], 1, sources=sources)
    refitted, linear = (pyhf_gvm.ranking(combination, refit=n).parameters for n in (None, 0))
    assert not any(own.refitted for own in linear)
    for first, second in zip(refitted, linear, strict=True):
        assert first.name == second.name
        assert first.impact == pytest.approx(second.impact, abs=1e-5)
        np.testing.assert_allclose(first.pull_intervals, second.pull_intervals, atol=1e-5)


def test_ranking_of_a_combination_splits_the_blue_error():
    indefinite = [[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]]
    sources = [
        {"name": "common", "shifts": [2, 2, 2]},
        {"name": "own", "shifts": [1, 1, 1], "correlation": "none"},
        {"name": "odd", "shifts": [1e-3] * 3, "correlation": indefinite},
    ]
    combination = Combination([1, 2, 4], 1, sources=sources)
    result = pyhf_gvm.ranking(combination)
    assert [source.uncertainty for source in result.sources[:2]] == pytest.approx(
        [2, 3**-0.5], rel=1e-4
    )
    assert [entry.name for entry in result.parameters] == ["common"]
    np.testing.assert_allclose(
        result.intervals, pyhf_gvm.interval(combination).intervals, atol=1e-6
    )


def test_a_gaussian_region_is_the_ellipse():
    x, y = np.array([-1.0, 0, 1, 2]), np.array([0.1, 1.2, 1.9, 3.2])
    result = pyhf_gvm.region(Combination(y, 0.5, x=x, degree=1), parameters=["c0", "c1"])
    design = np.vander(x, 2, increasing=True) / 0.5
    for cl, (ring,) in zip(result.cl, result.contours, strict=True):
        distances = (((np.array(ring) - result.best_fit) @ design.T) ** 2).sum(axis=1)
        np.testing.assert_allclose(distances, stats.chi2.ppf(cl, 2), rtol=0.02)


@pytest.mark.long
def test_a_region_is_corrected_for_two_parameters():
    line = Combination([0, 1], syst=1, epsilon=0.4, x=[0, 1], degree=1)
    result = pyhf_gvm.region(line, parameters=["c1"], cl=0.6827)
    assert result.bartlett_factor == pytest.approx(1 + 3 * 0.16, rel=1e-5)
    ((ring,),) = result.contours
    c0, c1 = np.array(ring).T
    statistic = 4.125 * (np.log1p(0.32 * c0**2) + np.log1p(0.32 * (c0 + c1 - 1) ** 2))
    np.testing.assert_allclose(statistic / 1.48, stats.chi2.ppf(0.6827, 2), rtol=0.02)


@realdata
@pytest.mark.parametrize(
    ("name", "threshold", "gaussian", "culprit", "others"),
    [
        ("atlas_ttZ_4L", 5, 7.6, "tWZ_modelling", "xsec_*"),
        ("fourtop", 3, 4.35, "ttt_Xsec", "ttH_*"),
    ],
)
def test_published_significances(name, threshold, gaussian, culprit, others):
    options = {"threshold": threshold, "sources": [culprit, others], "grid": [0, 0.3, 0.6]}
    result = pyhf_gvm.stress(*published(name), quantity="significance", **options)
    assert result.sources[0].name == culprit
    assert result.sources[0].values[0] == pytest.approx(gaussian, abs=0.01)
    assert 0 < result.sources[0].breaking_epsilon < 0.6


@realdata
def test_top_mass_depends_most_on_the_b_jet_scale(command):
    result = command.json(
        "stress", SHARED / "combinations" / "top_mass" / "LHC_comb.yaml", "--grid", "0,0.5"
    )
    assert result["sources"][0]["name"] == "LHCbJES"
    assert result["sources"][0]["intervals"][1] == [pytest.approx([172.1965, 172.9068], abs=1e-3)]


def test_skimming_leaves_out_only_what_changes_nothing():
    table = pyhf_gvm.Combination(
        [8, 9, 20, 11, 12], stat=1, syst=[1, 1, 1, 0.01, 0.01], epsilon=0.2
    )
    whole, skimmed = (pyhf_gvm.stress(table, skim=skim) for skim in (False, True))
    assert skimmed.all == whole.all
    left_out = 0
    for ours, full in zip(skimmed.sources, whole.sources, strict=True):
        skipped = np.isnan(ours.values)
        left_out += skipped.sum()
        assert np.array(ours.values)[~skipped] == pytest.approx(np.array(full.values)[~skipped])
        assert np.array(full.values)[skipped] == pytest.approx(whole.baseline, rel=0.005)
    assert left_out >= 8
    assert "failed" not in {warning.code for warning in skimmed.warnings}
    pyhf_gvm.plot.stress(skimmed)
