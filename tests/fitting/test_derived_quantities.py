"""Derived quantities, against constrained fits by scipy and against the same model rewritten."""

import numpy as np
import pytest
from scipy import optimize
from support import EXAMPLE, case, codes, modifier, normsys, sample, workspace

import pyhf_gvm

YIELDS = np.array([[30.0, 12.0, 3.0], [6.0, 20.0, 9.0], [1.0, 5.0, 14.0], [20.0, 15.0, 12.0]])
FORMULAS = {
    "a+b+mu": lambda a, b, mu: a + b + mu,
    "mu/(a+b)": lambda a, b, mu: mu / (a + b),
    "a*b-mu": lambda a, b, mu: a * b - mu,
    "sqrt(mu+b)": lambda a, b, mu: np.sqrt(mu + b),
    "log(a+mu)": lambda a, b, mu: np.log(a + mu),
    "sqrt(a^2+b^2)+exp(mu)": lambda a, b, mu: np.hypot(a, b) + np.exp(mu),
}


def three_signals(counts):
    pairs = zip(("a", "b", "mu"), YIELDS, strict=False)
    signals = [sample(name, own, modifier(name, "normfactor")) for name, own in pairs]
    background = sample("background", YIELDS[3], normsys("s", 1.2, epsilon=0.4))
    return pyhf_gvm.Workspace(workspace(counts, *signals, background))


def by_scipy(counts, function=None, value=None):
    def deviance(x):
        means = [*x[:3], 1.2 ** x[3]] @ YIELDS
        return 2 * (means - counts * np.log(means)).sum() + 4.125 * np.log1p(0.32 * x[3] ** 2)

    held = [{"type": "eq", "fun": lambda x: function(*x[:3]) - value}] if function else []
    options = {"bounds": [(0, 10)] * 3 + [(-9, 9)], "constraints": held, "tol": 1e-11}
    starts = [1, 1, 0.5, 0], [0.5, 0.3, 0.1, 1], [1.5, 1.5, 0.2, -1]
    with np.errstate(all="ignore"):
        fits = [optimize.minimize(deviance, own, method="SLSQP", **options) for own in starts]
    return min(fit.fun for fit in fits if fit.success)


@pytest.mark.parametrize(
    "counts", [[60, 55, 42], [62, 50, 22], [58, 26, 30]], ids=["inside", "mu at 0", "b at 0"]
)
@pytest.mark.parametrize(
    "formula", [*list(FORMULAS)[:-1], pytest.param(list(FORMULAS)[-1], marks=pytest.mark.long)]
)
@pytest.mark.long_on_numpy
def test_the_interval_is_profiled_within_the_bounds(engine, counts, formula):
    result = pyhf_gvm.interval(
        three_signals(counts), poi="q", derive={"q": formula}, correction="none"
    )
    ends = [end for end in result.intervals[0] if end != 0.0]
    rises = [by_scipy(counts, FORMULAS[formula], end) - by_scipy(counts) for end in ends]
    assert ends
    assert rises == pytest.approx([1.0] * len(ends), abs=0.003)


def test_equal_strengths_keep_their_bounds(engine):
    counts = [18, 12, 40]
    result = pyhf_gvm.compatibility(three_signals(counts), equal=["a", "b"])
    wanted = by_scipy(counts, lambda a, b, _: a - b, 0) - by_scipy(counts)
    assert (result.statistic, result.common_value) == pytest.approx((wanted, 0), abs=1e-4)
    assert "at-bound" in codes(result)


@pytest.mark.parametrize(
    ("line", "key", "scale"),
    [
        ("interval", "intervals", 4),
        ("interval --correction rstar", "intervals", 4),
        ("interval --calctype toybased --ntoys 100 --seed 1", "intervals", 4),
        ("interval --asimov mu=1", "intervals", 4),
        ("limit", "limit_obs", 4),
        ("limit --blind SR", "limit_obs", 4),
        ("significance", "significance", 1),
        ("scan", "values", 4),
        ("breakdown", "total", 4),
        ("ranking --refit 1 --impacts global --bounds mu=-5,10", "intervals", 4),
        ("stress --sources JES --grid 0,0.5", "baseline", 4),
        ("coverage --ntoys 20 --seed 1", "true_value", 4),
        ("yields --control-regions CR*", "signal_strength", 1),
    ],
)
def test_a_multiple_stands_for_its_parameter_in_every_command(command, line, key, scale):
    plain = command.json(*line.split(), EXAMPLE)[key]
    ours = command.json(*line.split(), EXAMPLE, "--derive", "xs=4*mu", "--poi", "xs")[key]
    assert np.ravel(ours) == pytest.approx(scale * np.ravel(plain), rel=2e-3, abs=1e-6)


def test_a_region_of_quantities_is_that_of_their_parameters():
    unfolding = pyhf_gvm.Workspace(case("unfolding")).with_epsilon({"th_*": 0.4})
    derive = {"sum": "mu0+mu3", "ratio": "mu3/mu0"}
    result = pyhf_gvm.region(unfolding, derive=derive, parameters=list(derive), cl=0.68, points=5)
    for total, ratio in result.contours[0][0][::9]:
        at = {"mu0": total / (1 + ratio), "mu3": total * ratio / (1 + ratio)}
        statistic = pyhf_gvm.compatibility(unfolding, at=at).statistic
        assert statistic == pytest.approx(-2 * np.log(0.32) * result.bartlett_factor, abs=0.005)


def test_a_quantity_that_turns_round_is_refused():
    with pytest.raises(pyhf_gvm.InputError, match="'q' turns round in 'a'"):
        pyhf_gvm.interval(three_signals([60, 55, 42]), poi="q", derive={"q": "(a-1)^2"})
