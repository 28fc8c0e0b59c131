"""Fits beside a yield of zero, against a constrained minimiser."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import (
    built,
    case,
    codes,
    lowest_twice_nll,
    modifier,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

EPSILON = {"*": 0.3}


pytestmark = pytest.mark.usefixtures("engine")


def ratio_by_scipy(data, model, mu):
    return lowest_twice_nll(data, model, mu) - lowest_twice_nll(data, model)


def test_an_interval_goes_on_where_other_parameters_repair_a_yield():
    arguments = built(case("negative_signal_empty_bin"))
    assert pyhf_gvm.interval(*arguments).intervals[0] == pytest.approx((-0.6158, -0.2640), abs=1e-4)
    scan = pyhf_gvm.scan(*arguments, values=[-0.5, -1])
    assert scan.statistic == pytest.approx((0.1919, 5.507), abs=5e-4)
    assert "impossible-value" not in codes(scan)


@pytest.mark.long_on_numpy
def test_the_same_with_epsilon():
    arguments = built(case("negative_signal_empty_bin"), EPSILON)
    result = pyhf_gvm.interval(*arguments)
    for end in result.intervals[0]:
        assert ratio_by_scipy(*arguments, end) == pytest.approx(result.bartlett_factor, abs=2e-3)
    scan = pyhf_gvm.scan(*arguments, values=[-0.5, -1])
    assert scan.statistic == pytest.approx(
        [ratio_by_scipy(*arguments, x) for x in (-0.5, -1)], abs=1e-3
    )


def test_a_fit_from_an_impossible_start():
    assert pyhf_gvm.fit(*built(case("negative_signal")), fix={"mu": -8}).twice_nll == pytest.approx(
        53.936, abs=1e-3
    )
    arguments = built(case("negative_signal"), EPSILON)
    assert pyhf_gvm.fit(*arguments, fix={"mu": -8}).twice_nll == pytest.approx(
        lowest_twice_nll(*arguments, mu=-8), abs=1e-3
    )


@pytest.mark.long_on_numpy
def test_rankings_and_toys_find_the_edge_too():
    arguments = built(case("negative_signal_empty_bin"), EPSILON)
    ranked = pyhf_gvm.ranking(*arguments)
    assert np.isfinite([entry.impact for entry in ranked.parameters]).all()
    assert pyhf_gvm.coverage(*arguments, value=-0.6, ntoys=40, seed=1).toy_failures == 0


def with_empty_bins(seed):
    rng = np.random.default_rng(seed)
    bins = int(rng.integers(2, 4))
    background = rng.uniform(1, 8, bins)
    counts = rng.poisson(background) * (np.arange(bins) > rng.integers(bins - 1))
    errors = (background * rng.uniform(0.2, 0.5, bins)).tolist()
    spec = workspace(
        counts.tolist(),
        signal(rng.uniform(1, 6, bins).tolist()),
        sample(
            "background",
            background.tolist(),
            normsys("rate", rng.uniform(1.1, 1.5), epsilon=float(rng.choice([0, 0.3]))),
            modifier("bins", str(rng.choice(["shapesys", "staterror"])), errors),
        ),
        parameters=[{"name": "mu", "bounds": [[-10, 10]]}],
    )
    return spec, -float(rng.uniform(0.3, 2.5))


@given(st.integers(0, 10**6))
@example(233661)
@pytest.mark.long_on_numpy
def test_negative_signals_against_a_constrained_minimiser(seed):
    spec, mu = with_empty_bins(seed)
    data, model = built(spec)
    for fixed in (None, mu):
        result = pyhf_gvm.fit(data, model, fix=None if fixed is None else {"mu": fixed})
        assert model.expected_actualdata(result.parameters).min() > -1e-9
        assert result.twice_nll == pytest.approx(
            lowest_twice_nll(data, model, fixed, starts=2), abs=2e-3
        )


def counting(s, *modifiers, n=100, b=100, bounds=(0, 10)):
    parameters = [{"name": "mu", "bounds": [list(bounds)]}]
    return workspace([n], signal([s]), sample("b", [b], *modifiers), parameters=parameters)


def deviance(n, nu):
    return 2 * (nu - n + (n * np.log(n / nu) if n else 0))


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
