"""Bins in which nothing is expected, or nothing but the signal."""

import numpy as np
import pytest
from support import (
    built,
    modifier,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm
from pyhf_gvm import InputError

pytestmark = pytest.mark.usefixtures("engine")


def deviance(n, nu):
    return 2 * (nu - n + (n * np.log(n / nu) if n else 0))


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
