"""Uncertainties where the usual recipes fail: strong correlations, empty bins, clipping, kinks."""

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyhf.modifiers import histfactory_set
from scipy import optimize
from support import (
    built,
    case,
    codes,
    generated,
    histosys,
    modifier,
    normsys,
    published,
    realdata,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

RULES = pytest.mark.parametrize("rules", [None, {"*": 0.3}], ids=["gaussian", "epsilon"])


@RULES
def test_the_band_of_a_large_count(engine, rules):
    total = pyhf_gvm.yields(*built(case("large_counts"), rules)).channels[0].postfit.total
    assert total.sum_uncertainty == pytest.approx(1000, rel=1e-4)


def test_a_poisson_constraint_of_under_one_event_is_checked_in_a_full_bin():
    scarce = sample("top", [0.01], modifier("mc", "shapesys", [0.05]))
    bounded = [{"name": "mc", "bounds": [[1e-10, 10]]}]
    spec = workspace([105.01], signal([5]), sample("b", [100]), scarce, parameters=bounded)
    result = pyhf_gvm.fit(*built(spec))
    # The curvature gives 5. Upwards the bound comes first, and downwards γ all but vanishes.
    assert result.uncertainties["mc"][0] == pytest.approx(1.0, abs=0.01)
    assert "not-parabolic" in codes(result)


@given(st.integers(0, 10**6))
def test_a_free_overall_normalisation_gives_the_total_a_poisson_error(engine, seed):
    spec, scale = generated(seed), 10.0 ** (seed % 4)
    channel, counts = spec["channels"][0], spec["observations"][0]
    spec |= {"channels": [channel], "observations": [counts]}
    counts["data"] = [scale * count for count in counts["data"]]
    for entry in channel["samples"]:
        kept = [own for own in entry["modifiers"] if own["type"] != "shapefactor"]
        entry["modifiers"] = [*kept, modifier("all", "normfactor")]
    result = pyhf_gvm.yields(*built(spec), fix={"mu": 1}, bounds={"all": (0, 1e5)})
    total = result.channels[0].postfit.total
    assert total.sum_uncertainty == pytest.approx(np.sqrt(sum(counts["data"])), rel=1e-3)


@realdata
def test_no_band_of_a_measurement_exceeds_the_poisson_error():
    for channel in pyhf_gvm.yields(*published("atlas_ttbar_ljets")).channels:
        assert 0.5 < channel.postfit.total.sum_uncertainty / np.sqrt(sum(channel.data)) < 1.01


def rise(arguments, **fixed):
    return pyhf_gvm.fit(*arguments, fix=fixed).twice_nll - pyhf_gvm.fit(*arguments).twice_nll


@RULES
@pytest.mark.parametrize("background", [0, 1e-6, 1e-3])
def test_the_uncertainty_beside_an_empty_bin_is_the_profiles(engine, rules, background):
    spec = case("signal_only_bin")
    spec["channels"][0]["samples"][1]["data"][1] = background
    arguments = built(spec, rules)
    result = pyhf_gvm.fit(*arguments, correlations=True)
    (error,) = result.uncertainties["mu"]
    assert error == pytest.approx(0.147 if rules else 0.148, abs=5e-4)
    assert rise(arguments, mu=error) == pytest.approx(1, abs=1e-3)
    assert "not-parabolic" in codes(result)
    assert pyhf_gvm.breakdown(*arguments).total == pytest.approx(error)
    band = pyhf_gvm.yields(*arguments).channels[0].postfit.samples[0].uncertainties
    assert band == pytest.approx(np.array([20, 3]) * error)


def test_so_it_is_for_a_background_and_there_is_none_if_a_bound_comes_first():
    spec = case("signal_only_bin")
    spec["channels"][0]["samples"].append(sample("fakes", [0, 0.5], modifier("k", "normfactor")))
    assert pyhf_gvm.fit(*built(spec)).uncertainties["k"] == [pytest.approx(1, rel=1e-3)]
    narrow = pyhf_gvm.fit(*built(case("signal_only_bin")), bounds={"mu": (0, 0.1)})
    assert narrow.uncertainties["mu"] == [np.inf]
    assert "within the bounds" in str(narrow.warnings)


@RULES
@pytest.mark.parametrize("observed", [[52, 41], [44, 35]])
def test_clipping_does_not_erase_a_negative_signal(engine, rules, observed):
    spec = case("small_signal")
    spec["observations"][0]["data"] = observed
    plain, clipped = built(spec, rules), built(spec, rules, clip_sample_data=0.0)
    wanted, found = pyhf_gvm.ranking(*plain), pyhf_gvm.ranking(*clipped)
    assert found.intervals[0] == pytest.approx(wanted.intervals[0], abs=1e-5)
    assert found.parameters[0].impact == pytest.approx(wanted.parameters[0].impact, abs=1e-5)
    if observed[0] == 52 and not rules:
        assert found.intervals[0] == pytest.approx((-0.157, 0.304), abs=1e-3)
        assert found.parameters[0].impact[1] == pytest.approx(-0.095, abs=1e-3)
    assert pyhf_gvm.breakdown(*clipped).total == pytest.approx(pyhf_gvm.breakdown(*plain).total)


def test_the_other_samples_and_the_signals_own_shape_are_still_clipped(engine):
    def model(weight, **options):
        others = sample("background", [50, 40], normsys("n", 1.05)), sample("nlo", [weight, 2])
        return built(workspace([44, 35], signal([30, 15 * np.sign(weight)]), *others), **options)

    wanted, found = pyhf_gvm.ranking(*model(0)), pyhf_gvm.ranking(*model(-9, clip_sample_data=0.0))
    assert found.best_fit < 0
    assert found.intervals[0] == pytest.approx(wanted.intervals[0], abs=1e-5)
    own_bounds = pyhf_gvm.fit(*model(1, clip_sample_data=0.0), bounds={"mu": (-5, 5)})
    assert "clipped-signal" in codes(own_bounds)


def test_inspect_shows_a_negative_nominal_yield(command, saved):
    spec = workspace(
        [50], signal([5]), sample("b", [50], histosys("s", [55], [45])), sample("nlo", [-2])
    )
    (warning,) = command.json("inspect", saved(spec))["warnings"]
    assert warning["code"] == "negative-nominal"
    assert "'nlo in SR'" in warning["message"]


def kinked(change, names, epsilon):
    class Applier(histfactory_set["normsys"][1]):
        def apply(self, pars):
            return super().apply(change(np.asarray(pars)))

    background = sample("background", [100], *(normsys(name, 1.2, 0.8) for name in names))
    spec = {"channels": [{"name": "SR", "samples": [background, signal([20])]}]}
    spec["parameters"] = [{"name": name, "epsilon": epsilon} for name in names if epsilon]
    own = histfactory_set | {"normsys": (histfactory_set["normsys"][0], Applier)}
    model = (pyhf_gvm.Model if epsilon else pyhf.Model)(spec, modifier_set=own, poi_name="mu")
    return [95, *model.config.auxdata], model


@pytest.mark.parametrize("epsilon", [0, 0.3])
@pytest.mark.parametrize("place", [-0.5, -0.123, -0.8])
@pytest.mark.long_on_numpy
def test_a_minimum_on_a_kink_of_a_users_modifier(engine, place, epsilon):
    data, model = kinked(lambda pars: np.maximum(pars, place), ["n"], epsilon)

    def twice_nll(**values):
        return -2 * model.logpdf([values[name] for name in model.config.par_names], data)[0]

    free = optimize.minimize_scalar(
        lambda n: twice_nll(mu=0, n=n), bounds=(place, 1), options={"xatol": 1e-9}
    )
    wanted = twice_nll(mu=1, n=place) - min(free.fun, twice_nll(mu=0, n=place))
    assert pyhf_gvm.hypotest(1.0, data, model).statistic == pytest.approx(wanted, abs=1e-5)
    fit = pyhf_gvm.fit(data, model, fix={"mu": 1})
    assert fit.mle_parameters["n"] == [pytest.approx(place, abs=1e-4)]
    assert fit.uncertainties["n"][0] > 0.1
    if not epsilon:
        theirs = float(pyhf.infer.hypotest(1.0, data, model))
        assert pyhf_gvm.hypotest(1.0, data, model).cls_obs == pytest.approx(theirs, rel=1e-2)


def test_a_kink_that_runs_askew():
    def change(pars):  # a + 2b stops at −0.6
        (a, b), rest = pars[[first, second]], pars.copy()
        rest[first] = max(a, -0.6 - 2 * b)
        return rest

    data, model = kinked(change, ["a", "b"], 0)
    first, second, poi = map(model.config.par_names.index, ("a", "b", "mu"))

    def twice_nll(b):
        point = np.zeros(3)
        point[[first, second, poi]] = -0.6 - 2 * b, b, 1.0
        return -2 * model.logpdf(point, data)[0]

    fit = pyhf_gvm.fit(data, model, fix={"mu": 1})
    assert fit.twice_nll == pytest.approx(optimize.minimize_scalar(twice_nll).fun, abs=1e-4)
