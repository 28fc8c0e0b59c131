"""Cases on which fits tend to fail, each against a closed form or an equivalent easy case."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import built, codes, histosys, modifier, normsys, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm import InputError

pytestmark = pytest.mark.usefixtures("engine")
with_and_without = pytest.mark.parametrize("rules", [None, {"*": 0.3}], ids=["plain", "epsilon"])


def counting(s, *modifiers, n=100, b=100, bounds=(0, 10)):
    parameters = [{"name": "mu", "bounds": [list(bounds)]}]
    return workspace([n], signal([s]), sample("b", [b], *modifiers), parameters=parameters)


def deviance(n, nu):
    return 2 * (nu - n + (n * np.log(n / nu) if n else 0))


def events_excluded(b=100):
    """With n = b, CLs = 2 Φ(−√q)."""
    return optimize.brentq(lambda s: deviance(b, b + s) - stats.norm.isf(0.025) ** 2, 1e-3, 1e3)


@pytest.mark.parametrize("s", [1e-12, 1e-3, 1, 1e3, 1e12])
@pytest.mark.parametrize("upper", [10, 1e30])
def test_a_limit_is_found_wherever_it_lies(s, upper):
    result = pyhf_gvm.upper_limit(*built(counting(s, bounds=(0, upper))))
    assert result.limit_obs * s == pytest.approx(events_excluded(), rel=1e-4)
    assert ("at-bound" in codes(result)) == (result.limit_exp[-1] > upper)


@pytest.mark.parametrize("s", [1e-9, 1e9])
def test_a_limit_with_epsilon_scales_with_the_signal(s):
    def limit(size):
        spec = counting(size, normsys("x", 1.1, epsilon=0.3), n=110, bounds=(0, 1e30))
        return pyhf_gvm.upper_limit(*built(spec)).limit_obs * size

    assert limit(s) == pytest.approx(limit(10), rel=1e-3)


@with_and_without
@pytest.mark.parametrize(("s", "cls"), [(0, 1), (1e-300, 1), (1e-12, 1), (1e7, 0)])
def test_signals_at_which_cls_is_zero_over_zero(s, cls, rules):
    result = pyhf_gvm.hypotest(1.0, *built(counting(s, normsys("x", 1.1), n=90), rules))
    assert [result.cls_obs, *result.cls_exp] == pytest.approx([cls] * 6, abs=1e-5)


def test_cls_where_both_tails_underflow():
    b, n, s = 1e4, 5e3, 2.0
    q, q_asimov = deviance(n, b + s) - deviance(n, b), deviance(b, b + s)
    tails = stats.norm.logsf(np.array([q + q_asimov, q - q_asimov]) / (2 * np.sqrt(q_asimov)))
    result = pyhf_gvm.hypotest(1.0, *built(counting(s, n=n, b=b)))
    assert result.clb == 0
    assert result.cls_obs == pytest.approx(np.exp(tails[0] - tails[1]), rel=1e-5)


@with_and_without
def test_a_signal_that_is_zero_everywhere(rules):
    arguments = built(counting(0, normsys("x", 1.1)), rules)
    limit = pyhf_gvm.upper_limit(*arguments)
    assert limit.limit_obs == np.inf
    assert codes(limit) & {"no-sensitivity", "no-limit"}
    assert pyhf_gvm.significance(*arguments).significance == 0
    assert "undetermined" in codes(pyhf_gvm.fit(*arguments))


@pytest.mark.parametrize("epsilon", [0, 0.3])
@pytest.mark.parametrize("kind", ["staterror", "shapesys"])
@pytest.mark.parametrize("error", [0, 0.5])
def test_an_empty_bin_changes_nothing(kind, error, epsilon):
    def cls(n, s, b, errors):
        spec = workspace(n, signal(s), sample("b", b, modifier("mc", kind, errors)))
        result = pyhf_gvm.hypotest(1.0, *built(spec, {"mc": epsilon}))
        return [result.cls_obs, *result.cls_exp]

    assert cls([0, 2], [0, 3], [0, 1], [error, 0.4]) == pytest.approx(
        cls([2], [3], [1], [0.4]), rel=1e-5
    )


def test_an_empty_bin_is_no_degree_of_freedom():
    spec = workspace([0, 12, 30], signal([0, 3, 0]), sample("b", [0, 9, 20]))
    result = pyhf_gvm.goodness_of_fit(*built(spec))
    assert (result.ndof, result.statistic) == (1, pytest.approx(deviance(30, 20)))


def test_events_where_none_can_be_expected():
    spec = workspace([3, 12], signal([0, 3]), sample("b", [0, 9], normsys("x", 1.1)))
    with pytest.raises(
        InputError, match="'SR', bin 0 has 3 observed events, but the model predicts 0"
    ):
        pyhf_gvm.fit(*built(spec))


def test_events_that_only_the_signal_can_explain():
    arguments = built(workspace([3], signal([1]), sample("b", [0])))
    assert pyhf_gvm.fit(*arguments).mle_parameters["mu"] == pytest.approx([3])
    low, high = pyhf_gvm.interval(*arguments).intervals[0]
    assert [deviance(3, low), deviance(3, high)] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("n", [0, 2])
def test_a_negative_range_in_which_yields_turn_negative(n):
    arguments = built(counting(10, n=n, b=5, bounds=(-10, 10)))
    result = pyhf_gvm.interval(*arguments)
    assert result.best_fit == pytest.approx((n - 5) / 10, abs=1e-5)
    low, high = 5 + 10 * np.array(result.intervals[0])
    assert deviance(n, high) == pytest.approx(1, abs=1e-3)
    assert (deviance(n, low) - 1 if n else low) == pytest.approx(0, abs=1e-3)
    assert pyhf_gvm.scan(*arguments, values=[-2, 0]).statistic == (
        np.inf,
        pytest.approx(deviance(n, 5), abs=1e-4),
    )


def test_two_identical_systematics_act_as_one():
    def cls(*sizes):
        shifts = [histosys(f"x{i}", [100 + d], [100 - d]) for i, d in enumerate(sizes)]
        return pyhf_gvm.hypotest(1.0, *built(counting(30, *shifts, n=110))).cls_obs

    assert cls(10, 10) == pytest.approx(cls(10 * np.sqrt(2)), rel=1e-6)


def test_one_of_two_identical_systematics_takes_the_blame():
    shifts = [histosys(name, [105], [95], epsilon=0.6) for name in "xy"]
    result = pyhf_gvm.fit(*built(counting(1, *shifts, n=200)), fix={"mu": 0})
    x, y = np.meshgrid(*[np.linspace(0, 20, 1001)] * 2)
    grid = deviance(200, 100 + 5 * (x + y)) + (1 + 1 / 0.72) * np.log(
        (1 + 0.72 * x**2) * (1 + 0.72 * y**2)
    )
    best = sorted([x.flat[grid.argmin()], y.flat[grid.argmin()]])
    found = sorted(result.mle_parameters["x"] + result.mle_parameters["y"])
    assert found == pytest.approx(best, abs=0.02)


@with_and_without
def test_two_normalisations_that_the_data_cannot_tell_apart(rules):
    def arguments(*names):
        factors = [modifier(name, "normfactor") for name in names]
        background = sample("b", [100, 50], normsys("x", 1.1), *factors)
        return built(workspace([120, 70], signal([0, 20]), background), rules)

    one, two = arguments("k"), arguments("k", "l")
    assert pyhf_gvm.hypotest(1.0, *two).cls_obs == pytest.approx(
        pyhf_gvm.hypotest(1.0, *one).cls_obs, rel=1e-4
    )
    result = pyhf_gvm.fit(*two)
    assert "undetermined" in codes(result)
    assert result.uncertainties["k"] == [np.inf]
    assert result.uncertainties["mu"] == pytest.approx(
        pyhf_gvm.fit(*one).uncertainties["mu"], rel=1e-4
    )
    assert pyhf_gvm.goodness_of_fit(*two).ndof == 0


def test_an_outlier_by_twelve_orders_of_magnitude():
    shared = {"name": "s", "shifts": [1, 2, 1], "correlation": "full"}
    values = pyhf_gvm.Combination([1, 1e12, 3], 1, syst=0.5, epsilon=0.2, sources=[shared])
    assert pyhf_gvm.fit(values).mle_parameters["mu"] == pytest.approx([2], abs=1e-3)


@pytest.mark.parametrize("optimizer", ["newton", "compiled", "minuit"])
def test_a_minimum_with_every_parameter_on_a_bound(optimizer):
    data, model = built(counting(10, normsys("x", 1.1, epsilon=0.3), n=75, b=0.5))
    result = pyhf_gvm.fit(data, model, fix={"mu": 0}, optimizer=optimizer)
    assert result.mle_parameters["x"] == [model.config.param_set("x").suggested_bounds[0][1]]
    assert "at-bound" in codes(result)
