"""What the stand-in of a blind analysis may inform, and what is expected from whole counts."""

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import (
    ROOT,
    built,
    case,
    codes,
    generated,
    histosys,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

CASES = ROOT / "tests" / "cases"
SEEDS = st.integers(0, 10**6)


def space(name, epsilon=0.0):
    """With ε, the last sample of the last channel gains a systematic that has it."""
    spec = case(name)
    if epsilon:
        spec["channels"][-1]["samples"][-1]["modifiers"].append(normsys("e", 1.1, epsilon=epsilon))
    return pyhf_gvm.Workspace(spec)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_the_expected_significance_of_a_blind_search(engine, epsilon):
    search = space("blind_search", epsilon)
    model = search.model()
    with_signal = model.expected_data(model.config.suggested_init())
    wanted = pyhf_gvm.significance(with_signal, model).expected_significance
    if not epsilon:
        plain = pyhf.Workspace(case("blind_search")).model()
        p_value = pyhf.infer.hypotest(0.0, with_signal, plain, test_stat="q0")
        assert [stats.norm.isf(p_value), wanted] == pytest.approx([4.575] * 2, abs=1e-3)
    for blinding in ({"blind": "SR"}, {"asimov": 0}, {"asimov": 1}, {"blind": "SR", "asimov": 3}):
        found = pyhf_gvm.significance(search, **blinding)
        assert found.expected_significance == pytest.approx(wanted, rel=1e-5)
    if epsilon:
        question = {"quantity": "significance", "grid": [0, epsilon], "blind": "SR"}
        assert pyhf_gvm.stress(search, **question).all.values[1] == pytest.approx(wanted, rel=1e-5)


def test_the_blind_report_has_that_significance_and_the_background_only_fit():
    options = {"calctype": "asymptotics", "quantity": "significance"}
    report = pyhf_gvm.report(space("blind_search"), blind="SR", **options)
    assert report.conclusion.startswith("The expected significance is 4.6σ")
    html = pyhf_gvm.report(
        space("validation_region"), blind="SR", control_regions="CR", **options
    ).html
    assert html.index("<h2>Background-only fit") < html.index("<h2>Ranking")
    assert "VR (predicted)" in html
    assert "20.0 ± 3.6" in html


@settings(max_examples=4)
@given(SEEDS)
@pytest.mark.long_on_numpy
def test_expected_results_do_not_depend_on_the_stand_in(engine, seed):
    search = pyhf_gvm.Workspace(generated(seed))
    for blind in (None, search.channels[0]):
        significances, bands = zip(
            *(
                (
                    pyhf_gvm.significance(search, asimov=mu, blind=blind).expected_significance,
                    pyhf_gvm.hypotest(1, search, asimov=mu, blind=blind).cls_exp,
                )
                for mu in (0, 1)
            ),
            strict=True,
        )
        assert significances[0] == pytest.approx(significances[1], rel=1e-4, abs=1e-4)
        assert bands[0] == pytest.approx(bands[1], rel=1e-3)


@pytest.mark.parametrize("method", [{}, {"calctype": "toybased", "ntoys": 200, "seed": 1}])
def test_an_injected_signal_leaves_the_expected_limits(method):
    search = space("blind_search", 0.3)
    plain, injected = (pyhf_gvm.upper_limit(search, asimov=mu, **method) for mu in (0, 1))
    assert injected.limit_exp == pytest.approx(plain.limit_exp, rel=1e-4)
    assert injected.limit_obs > 1 > plain.limit_obs


def test_a_combination_and_a_coverage_study_take_a_stand_in_of_their_own():
    two = pyhf_gvm.Combination([3, 4], stat=0.2, syst=0.3, epsilon=0.4)
    found = [pyhf_gvm.significance(two, asimov=mu).expected_significance for mu in (0, 1)]
    assert found[0] == pytest.approx(found[1])
    assert pyhf_gvm.average(two, asimov=1).gof.p_value is None
    toys = {"value": 1, "ntoys": 50, "seed": 1, "methods": "none"}
    studies = [pyhf_gvm.coverage(space("blind_search"), asimov=mu, **toys) for mu in (0, 1)]
    assert studies[0].mean_statistic == pytest.approx(studies[1].mean_statistic)


def test_a_blind_stress_test_predicts_anew_at_each_epsilon():
    spec = case("bad_control_region")
    for channel, sizes in zip(spec["channels"], ([1.2] * 10, [1.05, 0.95]), strict=True):
        nominal = np.array(channel["samples"][-1]["data"])
        channel["samples"][-1]["modifiers"].append(histosys("s", nominal * sizes, nominal / sizes))
    search = pyhf_gvm.Workspace(spec)
    curve = pyhf_gvm.stress(search, quantity="limit", grid=[0, 0.6], blind="SR").all
    alone = pyhf_gvm.upper_limit(search.with_epsilon({"s": 0.6}), blind="SR")
    assert curve.values[1] == pytest.approx(alone.limit_exp[2], rel=1e-3)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_blinded_bins_are_no_degrees_of_freedom(engine, epsilon):
    found = pyhf_gvm.goodness_of_fit(space("bad_control_region", epsilon), blind="SR")
    deviance = 2 * (130 * np.log(130 / 105) + 80 * np.log(80 / 105))
    assert (found.ndof, found.statistic) == (1, pytest.approx(deviance))
    assert found.p_value == pytest.approx(0.00053, abs=1e-5)
    nothing = pyhf_gvm.goodness_of_fit(space("bad_control_region", epsilon), asimov=1)
    assert (nothing.ndof, nothing.p_value) == (0, None)


@given(SEEDS)
def test_the_blind_goodness_of_fit_is_the_masked_one(engine, seed):
    search = pyhf_gvm.Workspace(generated(seed))
    name, keys = search.channels[seed % 2], ("statistic", "ndof", "p_value", "epsilon")
    blind, masked = (pyhf_gvm.goodness_of_fit(search, **{how: name}) for how in ("blind", "mask"))
    assert [getattr(blind, key) for key in keys] == [getattr(masked, key) for key in keys]


def test_so_it_is_in_toys_and_in_a_stress_test(tmp_path):
    search, toys = space("bad_control_region", 0.3), {"precision": 0.3, "seed": 1}
    blind = pyhf_gvm.goodness_of_fit(search, blind="SR", checkpoint=tmp_path / "toys", **toys)
    assert blind.p_value == pyhf_gvm.goodness_of_fit(search, mask="SR", **toys).p_value
    stress = pyhf_gvm.stress(search, quantity="gof", grid=[0, 0.3], blind="SR")
    assert stress.all.values == pytest.approx([3.467] * 2, abs=1e-3)


@pytest.mark.parametrize("epsilon", [0, 0.3])
@pytest.mark.parametrize(
    "flags",
    [
        "--blind VR --blind SR --fix mu=0",
        "--blind VR --blind SR",
        "--control-regions CR --blind SR",
    ],
)
def test_the_background_only_fit(command, engine, flags, epsilon):
    line = ["yields", CASES / "validation_region.json", "--epsilon", f"x={epsilon}", *flags.split()]
    result = command.json(*line)
    found = {channel["name"]: channel for channel in result["channels"]}
    # With ε and no pull, the curvature of the constraint is 1 + 2ε².
    share = np.hypot(0.1, 0.15 / np.sqrt(1 + 2 * epsilon**2))
    for name, events in (("VR", 20), ("SR", 10)):
        total = found[name]["postfit"]["total"]
        assert total["sum"] == pytest.approx(events)
        assert total["sum_uncertainty"] == pytest.approx(events * share, rel=3e-3)
    assert [name for name, channel in found.items() if not channel["predicted"]] == ["CR"]
    assert result["signal_strength"] == 0


def test_a_validation_region_shows_its_data_and_does_not_move_the_fit(command, saved):
    spec = case("validation_region")
    spec["observations"][1]["data"] = [35]
    region = command.json("yields", saved(spec), "--control-regions", "C*")["channels"][2]
    assert (region["data"], region["postfit"]["total"]["sum"]) == ([35], pytest.approx(20))
    assert "is blinded" in command.refusal(
        "yields", saved(spec), "--control-regions", "*R", "--blind", "SR"
    )
    everything = command.json("yields", saved(spec), "--blind", "*")
    assert everything["channels"][2]["postfit"]["total"]["sum_uncertainty"] == pytest.approx(3)
    assert "undetermined" in str(everything["warnings"])


@pytest.mark.parametrize("epsilon", [0, 0.3])
@pytest.mark.long_on_numpy
def test_the_expected_significance_is_that_of_the_median_count(engine, epsilon):
    spec = case("five_events")
    if epsilon:  # on the signal, so that the exact answer stays
        spec["channels"][0]["samples"][0]["modifiers"].append(normsys("e", 1.01, epsilon=epsilon))
    exact = stats.norm.isf(stats.poisson.sf(stats.poisson.median(5.1) - 1, 0.5))
    options = {"calctype": "auto", "seed": 1} | ({"precision": 0.1} if epsilon else {})
    found = pyhf_gvm.significance(*built(spec), **options)
    assert exact == pytest.approx(3.58, abs=0.005)
    assert found.expected_significance == pytest.approx(exact, abs=2.5 * found.precision)
    assert found.expected_significance_error <= found.precision


def test_toys_take_a_stand_in_for_its_median_experiment():
    five, toys = built(case("five_events")), {"precision": 0.05, "seed": 1}
    found = pyhf_gvm.significance(*five, asimov=1, **toys)
    assert found.significance == found.expected_significance == pytest.approx(3.58, abs=0.13)
    (ends,) = pyhf_gvm.interval(*five, asimov=1, **toys).intervals
    assert ends == pytest.approx(pyhf_gvm.interval([5], five[1], **toys).intervals[0], abs=0.02)
    # The median of 2.9 expected events is 3.
    counting = built(workspace([0], signal([1]), sample("background", [2.9])))
    exact = optimize.brentq(
        lambda s: stats.poisson.cdf(3, 2.9 + s) / stats.poisson.cdf(3, 2.9) - 0.05, 0, 20
    )
    limit = pyhf_gvm.upper_limit(*counting, asimov=0, only="observed", **toys)
    assert limit.limit_obs == pytest.approx(exact, abs=3 * limit.limit_obs_error)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_a_missing_expected_significance_does_not_stop_the_observed(
    command, saved, engine, epsilon
):
    spec = case("excess_and_empty_bin")
    if epsilon:
        spec["channels"][0]["samples"][0]["modifiers"].append(normsys("e", 1.001, epsilon=epsilon))
    result = command.json("significance", saved(spec))
    assert result["significance"] == pytest.approx(4.369, abs=1e-3)
    assert result["expected_significance"] is None
    assert "no-value" in str(result["warnings"])


def test_nor_does_a_signal_that_is_impossible_or_a_band_that_is():
    interfering = built(workspace([140, 8], signal([400, -20]), sample("background", [100, 10])))
    result = pyhf_gvm.significance(*interfering)
    assert result.significance > 3
    assert np.isnan(result.expected_significance)
    assert "no-value" in codes(result)
    deficit = built(workspace([60, 0], signal([10, -1]), sample("background", [100, 1.2])))
    limits = pyhf_gvm.upper_limit(*deficit)
    assert pyhf_gvm.hypotest(limits.limit_obs, *deficit).cls_obs == pytest.approx(0.05, rel=1e-3)
    assert np.isnan(limits.limit_exp[-1])
    assert "no-value" in codes(limits)
