"""Minima that are flat, far off, or on a kink or a bound, each against an easy case."""

import numpy as np
import pytest
from support import (
    built,
    case,
    codes,
    histosys,
    lowest_twice_nll,
    modifier,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

EPSILON = {"*": 0.3}


LINEAR = {"normsys": {"interpcode": "code1"}, "histosys": {"interpcode": "code0"}}


pytestmark = pytest.mark.usefixtures("engine")


with_and_without = pytest.mark.parametrize("rules", [None, {"*": 0.3}], ids=["plain", "epsilon"])


def ratio_by_scipy(data, model, mu):
    return lowest_twice_nll(data, model, mu) - lowest_twice_nll(data, model)


def test_a_minimum_on_a_kink():
    arguments = built(case("one_sided"), modifier_settings=LINEAR)
    assert pyhf_gvm.hypotest(1, *arguments).cls_obs == pytest.approx(0.27229, abs=1e-5)
    assert pyhf_gvm.significance(*arguments).p_value == pytest.approx(0.13574, abs=1e-5)
    assert pyhf_gvm.upper_limit(*arguments).limit_obs == pytest.approx(1.62, abs=5e-3)
    arguments = built(case("one_sided"), EPSILON, modifier_settings=LINEAR)
    statistic = pyhf_gvm.significance(*arguments).statistic
    assert statistic == pytest.approx(ratio_by_scipy(*arguments, 0.0), abs=1e-3)


def counting(s, *modifiers, n=100, b=100, bounds=(0, 10)):
    parameters = [{"name": "mu", "bounds": [list(bounds)]}]
    return workspace([n], signal([s]), sample("b", [b], *modifiers), parameters=parameters)


def deviance(n, nu):
    return 2 * (nu - n + (n * np.log(n / nu) if n else 0))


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
    result = pyhf_gvm.fit(data, model, fix={"mu": 0}, bounds={"x": (-15, 15)}, optimizer=optimizer)
    assert result.mle_parameters["x"] == [15]
    assert "at-bound" in codes(result)
