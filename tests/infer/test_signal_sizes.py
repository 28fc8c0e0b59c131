"""Signals that are huge, tiny, zero or negative, against closed forms."""

import numpy as np
import pyhf
import pytest
from scipy import optimize, stats
from support import (
    built,
    codes,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

pytestmark = pytest.mark.usefixtures("engine")


with_and_without = pytest.mark.parametrize("rules", [None, {"*": 0.3}], ids=["plain", "epsilon"])


def deficit(low=0):
    background = sample("background", [50, 40], normsys("rate", 1.1), normsys("small", 1.02))
    bounds = [{"name": "mu", "bounds": [[low, 10]]}]
    return workspace([44, 30], signal([5, 10]), background, parameters=bounds)


def test_the_ranking_of_a_deficit_lets_the_signal_go_negative():
    result, wide = (pyhf_gvm.ranking(*built(deficit(low))) for low in (0, -10))
    assert "negative-signal" in codes(result)
    assert result.best_fit < 0
    assert [p.name for p in result.parameters] == ["rate", "small"]
    assert result.parameters[0].impact == pytest.approx(wide.parameters[0].impact)
    held = pyhf_gvm.ranking(*built(deficit()), bounds={"mu": (0, 10)})
    assert all(any(p.impact_at_bound) for p in held.parameters)
    assert "at-bound" in codes(held)
    legend = pyhf_gvm.plot.ranking(held).legends[0].get_texts()
    assert any("bound" in text.get_text() for text in legend)


def test_qtilde_says_when_it_ignores_a_negative_bound():
    data, model = built(deficit(-10))
    result = pyhf_gvm.hypotest(1, data, model)
    assert "negative-bound" in codes(result)
    assert result.cls_obs == pytest.approx(
        float(pyhf.infer.hypotest(1, *built(deficit()))), rel=1e-3
    )
    assert "negative-bound" not in codes(pyhf_gvm.hypotest(1, [60, 55, *data[2:]], model))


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
