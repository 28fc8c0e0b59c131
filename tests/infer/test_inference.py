"""The seven functions, against pyhf, closed forms, brute force and reference toys."""

import copy
import dataclasses

import numpy as np
import pyhf
import pytest
from scipy import optimize, stats
from support import (
    REFERENCE,
    built,
    codes,
    example,
    histosys,
    normsys,
    reference,
    sample,
    signal,
    single_measurement,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.fitting import descent
from pyhf_gvm.numerics.distributions import NoncentralT, log_chi2_tail


@pytest.fixture
def precise_pyhf():
    pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(tolerance=1e-11))
    yield
    pyhf.set_backend("numpy", "scipy")


def two_bins(observed=(51, 48)):
    model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    return [*observed, *model.config.auxdata], model


@pytest.mark.parametrize("observed", [(51, 48), (35, 40), (60, 61), (80, 75)])
@pytest.mark.parametrize(("test_stat", "low"), [("qtilde", 0), ("q", -3)])
def test_cls_equals_pyhf(precise_pyhf, observed, test_stat, low):
    data, model = two_bins(observed)
    options = {"test_stat": test_stat, "par_bounds": [(low, 10), (1e-10, 10), (1e-10, 10)]}
    cls, tails, bands = pyhf.infer.hypotest(
        1.0, data, model, return_tail_probs=True, return_expected_set=True, **options
    )
    ours = pyhf_gvm.hypotest(1.0, data, model, **options)
    np.testing.assert_allclose(
        [ours.cls_obs, ours.clsb, ours.clb, *ours.cls_exp], [cls, *tails, *bands], atol=1e-5
    )


def test_significance_equals_pyhf(precise_pyhf):
    data, model = two_bins((80, 75))
    observed, expected = pyhf.infer.hypotest(0, data, model, test_stat="q0", return_expected=True)
    ours = pyhf_gvm.significance(data, model)
    assert ours.p_value == pytest.approx(observed, rel=1e-4)
    assert ours.expected_significance == pytest.approx(stats.norm.isf(expected), rel=1e-4)
    assert pyhf_gvm.significance(*two_bins((35, 40))).p_value == 0.5


def test_uncertainties_equal_minuits():
    data, model = two_bins((80, 75))
    result = pyhf.optimize.minuit_optimizer(tolerance=1e-5).minimize(
        pyhf.infer.mle.twice_nll,
        data,
        model,
        [1, 1, 1],
        model.config.suggested_bounds(),
        return_uncertainties=True,
    )
    ours = pyhf_gvm.fit(data, model).uncertainties
    np.testing.assert_allclose([*ours["mu"], *ours["uncorr_bkguncrt"]], result[:, 1], rtol=0.01)


@pytest.mark.parametrize(
    "row", reference("cls_toys.json"), ids=lambda r: f"{r['workspace'][9:]}-{r['epsilon']}"
)
def test_cls_is_near_reference_toys(row):
    spec = pyhf_gvm.Workspace.read(REFERENCE / row["workspace"])
    ours = pyhf_gvm.hypotest(row["test_poi"], *built(spec, {"normsys/*": row["epsilon"]}))
    assert ours.statistic == pytest.approx(row["statistic"], abs=2e-3)
    ratios = np.divide([ours.cls_obs, *ours.cls_exp[2:4]], [row["CLs_obs"], *row["CLs_exp"][2:4]])
    assert (np.abs(np.log(ratios)) < np.log(1.4)).all()
    assert ours.cls_exp[0] > 0
    assert (np.diff([*ours.cls_exp, 1]) >= 0).all()


def numbers_of(result):
    values = [
        v for k, v in result.to_dict().items() if isinstance(v, float | list) and k != "warnings"
    ]
    return np.concatenate([np.ravel(value) for value in values])


FUNCTIONS = {
    "fit": pyhf_gvm.fit,
    "cls": lambda *args, **options: pyhf_gvm.hypotest(1.0, *args, **options),
    "limit": pyhf_gvm.upper_limit,
    "significance": pyhf_gvm.significance,
    "interval": pyhf_gvm.interval,
    "gof": pyhf_gvm.goodness_of_fit,
    "scan": pyhf_gvm.scan,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("file", ["three_bins", "one_bin_deficit"])
def test_continuous_as_epsilon_vanishes(name, file):
    spec = reference(f"cls_toys/{file}.json")
    at_zero = numbers_of(FUNCTIONS[name](*built(spec)))
    for epsilon in (1e-9, 1e-3, 3e-3, 1e-2):
        found = numbers_of(FUNCTIONS[name](*built(spec, {"*": epsilon})))
        np.testing.assert_allclose(found, at_zero, rtol=30 * epsilon**2, atol=2e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_are_frozen_and_arguments_untouched(name):
    data, model = built(example())
    bounds, init = model.config.suggested_bounds(), model.config.suggested_init()
    before = copy.deepcopy((data, bounds, init, model.spec))
    state, backend = np.random.get_state()[1].copy(), pyhf.get_backend()  # noqa: NPY002
    result = FUNCTIONS[name](data, model, par_bounds=bounds, init_pars=init)
    assert (data, bounds, init, model.spec) == before
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert pyhf.get_backend() == backend
    assert {"epsilon", "method", "warnings"} <= result.to_dict().keys()
    assert "'ttbar_theory_shower': 0.6" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.method = "other"


@pytest.mark.parametrize(
    ("epsilon", "plain", "corrected"),
    [(0.2, 0.9803, 1.0398), (0.4, 0.9259, 1.1613), (0.6, 0.8497, 1.3887)],
)
def test_single_measurement_intervals(epsilon, plain, corrected):
    arguments = built(single_measurement(epsilon))
    for correction, half in (("none", plain), ("bartlett", corrected)):
        result = pyhf_gvm.interval(*arguments, correction=correction)
        np.testing.assert_allclose(result.intervals, [[-half, half]], atol=1e-4)
    assert result.bartlett_factor == pytest.approx(1 + 3 * epsilon**2, rel=1e-5)


def test_single_measurement_statistic():
    result = pyhf_gvm.scan(*built(single_measurement(0.5)), values=[-30, -1, 0, 4])
    wanted = 3 * np.log1p(0.5 * np.array(result.values) ** 2)
    np.testing.assert_allclose(result.statistic, wanted, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(result.corrected_statistic, wanted / 1.75, rtol=1e-5, atol=1e-8)
    assert codes(result) == {"outside-expansion"}


@pytest.mark.parametrize("epsilon", [0.0, 0.4])
def test_limits_are_where_cls_crosses(epsilon):
    arguments = built(example(), {"*": epsilon})
    limit = pyhf_gvm.upper_limit(*arguments, cl=0.9)
    assert pyhf_gvm.hypotest(limit.limit_obs, *arguments).cls_obs == pytest.approx(0.1, rel=1e-4)
    for band, value in enumerate(limit.limit_exp):
        assert pyhf_gvm.hypotest(value, *arguments).cls_exp[band] == pytest.approx(0.1, rel=1e-4)


def test_bounds_that_cut_off_say_so():
    arguments = built(example())
    free = pyhf_gvm.upper_limit(*arguments)
    cut = pyhf_gvm.upper_limit(*arguments, bounds={"mu": (0, 0.2)})
    assert cut.limit_obs == pytest.approx(free.limit_obs, rel=1e-5)
    interval = pyhf_gvm.interval(*arguments, bounds={"mu": (0, 0.2)})
    assert interval.intervals == ((0, 0.2),)
    for result in (cut, interval):
        assert any(w.code == "at-bound" and "--bounds mu=" in w.message for w in result.warnings)
    assert "at-bound" not in codes(free)


def test_a_nuisance_parameter_on_its_bound_is_reported():
    spec = workspace([500], signal([10]), sample("b", [100], normsys("s", 1.05)))
    assert "'s'" in pyhf_gvm.significance(*built(spec)).warnings[0].message


def two_measurements(epsilon):
    """5 ± 1 ± 1 and 15 ± 1 ± 1, as large counts."""
    total, unit = 1e8, 1e4
    shifts = [
        histosys(name, total + unit * np.eye(2)[i], total - unit * np.eye(2)[i], epsilon=epsilon)
        for i, name in enumerate("ab")
    ]
    return workspace(
        [total + 5 * unit, total + 15 * unit],
        signal([unit, unit]),
        sample("b", [total, total], *shifts),
        parameters=[{"name": "mu", "bounds": [[-50, 50]], "inits": [10]}],
    )


def test_a_confidence_set_in_two_pieces():
    result = pyhf_gvm.interval(*built(two_measurements(0.5)), correction="none")
    np.testing.assert_allclose(result.intervals, [[4.206, 6.981], [13.019, 15.794]], atol=5e-3)
    assert "several-minima" in codes(result)


def test_the_search_finds_what_one_start_misses():
    small = sample("rare", [2.0], normsys("rare", 1.5, epsilon=0.4))
    data, model = built(
        workspace([190], signal([50]), sample("b", [100], normsys("b", 1.1)), small)
    )
    _, one_start = pyhf.infer.mle.fixed_poi_fit(0, data, model, return_fitted_val=True)
    grid = np.mgrid[-1:6:0.05, -2:14:0.05].reshape(2, -1)
    mean = 100 * 1.1 ** grid[0] + 2 * 1.5 ** grid[1]
    brute = 2 * (mean - 190 + 190 * np.log(190 / mean)) + grid[0] ** 2
    brute += (1 + 1 / 0.32) * np.log1p(0.32 * grid[1] ** 2)
    result = pyhf_gvm.significance(data, model)
    assert result.statistic == pytest.approx(brute.min(), abs=0.01)
    assert result.statistic < one_start - pyhf_gvm.fit(data, model).twice_nll - 5
    assert codes(result) == {"outside-expansion", "several-minima"}


def test_a_one_sided_systematic_has_two_wells():
    background = sample("b", [100], histosys("s", [110], [125]))
    spec = workspace([150], signal([1]), background, parameters=[{"name": "s", "inits": [1]}])
    data, model = built(spec)
    result = pyhf_gvm.fit(data, model, fix={"mu": 0})
    best = optimize.minimize_scalar(lambda s: -2 * model.logpdf([s, 0], data)[0], bounds=(-5, -1))
    assert result.twice_nll == pytest.approx(best.fun, abs=1e-6)


def test_a_minimum_where_a_yield_reaches_zero():
    background = sample("b", [2, 100], histosys("s", [4, 110], [0, 90]))
    result = pyhf_gvm.fit(*built(workspace([0, 70], signal([0, 1]), background)))
    assert result.mle_parameters == {"s": [pytest.approx(-1, abs=1e-5)], "mu": [0]}


def test_goodness_of_fit_counts_fixed_parameters():
    arguments = built(example())
    free = pyhf_gvm.goodness_of_fit(*arguments)
    assert free.ndof == 10 - 3
    assert free.p_value == pytest.approx(stats.chi2.sf(free.statistic / free.bartlett_factor, 7))
    assert free.significance == pytest.approx(stats.norm.isf(free.p_value / 2))
    assert pyhf_gvm.goodness_of_fit(*arguments, fix={"mu": 0, "JES": 0}).ndof == 8
    none_left = pyhf_gvm.goodness_of_fit(*built(single_measurement(0.3)))
    assert (none_left.ndof, none_left.p_value) == (0, None)
    assert codes(none_left) == {"no-degrees-of-freedom"}


def test_minuit_agrees_with_newton():
    arguments = built(example())
    minuit = pyhf_gvm.fit(*arguments, optimizer="minuit")
    assert minuit.method == "minuit"
    assert minuit.twice_nll == pytest.approx(pyhf_gvm.fit(*arguments).twice_nll, abs=1e-6)


def give_up(real):
    return lambda *args, **options: real(*args, **options)._replace(converged=np.array([False]))


def test_minuit_takes_over_and_failure_is_never_a_result(monkeypatch):
    wanted = pyhf_gvm.fit(*two_bins()).twice_nll
    monkeypatch.setattr(descent, "quasi_newton", give_up(descent.quasi_newton))
    assert pyhf_gvm.fit(*two_bins()).twice_nll == pytest.approx(wanted, abs=1e-6)
    monkeypatch.setattr(descent, "newton", give_up(descent.newton))
    assert pyhf_gvm.fit(*two_bins()).twice_nll == pytest.approx(wanted, abs=1e-6)
    monkeypatch.setattr(descent, "migrad", give_up(descent.migrad))
    with pytest.raises(pyhf_gvm.FitError, match="did not converge"):
        pyhf_gvm.fit(*two_bins())


@pytest.mark.parametrize(("shift", "epsilon"), [(2.0, 0.002), (2.0, 0.5), (400.0, 0.3)])
def test_noncentral_t_approximations(shift, epsilon):
    sigmas, ours = np.array([-2.0, 0.0, 2.0]), NoncentralT(shift, epsilon)
    t = ours.quantile(sigmas)
    exact = stats.nct.sf(t, 0.5 / epsilon**2, shift)
    np.testing.assert_allclose(
        [exact, np.exp(ours.log_tail(t))], [stats.norm.sf(sigmas)] * 2, rtol=1e-3
    )


def test_chi2_tail_beyond_underflow():
    assert log_chi2_tail(5000.0, 2) == pytest.approx(-2500.0)
    assert log_chi2_tail(5000.0, 1) == pytest.approx(np.log(2) + stats.norm.logsf(5000**0.5))


def test_unknown_options_are_refused():
    with pytest.raises(TypeError, match="Did you mean 'correction'"):
        pyhf_gvm.interval(*two_bins(), corection="none")
