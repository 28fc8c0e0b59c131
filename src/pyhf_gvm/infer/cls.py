"""CLs at one signal strength."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.errors import InputError
from pyhf_gvm.infer.exclusion import Exclusion, containing_zero, note_one_side
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import HypotestResult


def _asymptotic(test: Exclusion, value: float) -> dict[str, Any]:
    scale = test.monte_carlo_scale(value)

    def compute(scale: float) -> Array:
        tails = test.observed(value, scale)
        return np.exp([tails.ratio, min(tails), tails.background, *test.bands(value, scale)])

    values, errors, factor = (
        compute(scale.value).tolist(),
        propagated(compute, scale),
        test.factor(value),
    )
    if value > 0.0 and test.asimov.distance(value) < 1e-5:
        test.note_no_sensitivity()
    fields = _fields(values, "") | {"bartlett_factor": factor * scale.value}
    if scale.error is not None:
        fields |= _fields(errors, "_error") | {"bartlett_factor_error": factor * scale.error}
    return fields


def _toy_based(test: Exclusion, value: float, wanted: Sequence[int]) -> dict[str, Any]:
    toys = test.toy_test(value)
    observed, *bands = toys.estimates(wanted)
    values, errors = zip(observed, *toys.tails, *bands, strict=True)
    if None in errors:
        test.run.note_bound("each value whose error is null is an upper bound")
    return _fields(values, "") | _fields(errors, "_error") | {"bartlett_factor": None}


def _fields(values: Any, suffix: str) -> dict[str, Any]:
    found = {
        "cls_obs": values[0],
        "clsb": values[1],
        "clb": values[2],
        "cls_exp": tuple(values[3:]),
    }
    return {name + suffix: value for name, value in found.items()}


def hypotest(
    run: Run, value: float, test_stat: str, wanted: Sequence[int] = range(6)
) -> HypotestResult:
    """Toys are spent on the ``wanted`` of the observed CLs and its five bands."""
    poi = run.problem.tested()
    name, high = run.problem.names[poi], containing_zero(run.problem, poi)[1]
    if not 0.0 <= value < np.inf:
        raise InputError(f"CLs tests a finite signal strength of 0 or more, not {value:g}.")
    if value > high:
        raise InputError(
            f"The tested value {value:g} lies beyond the bound of '{name}' at {high:g}. "
            f"Widen it: --bounds {name}=0,{2 * value:g}."
        )
    test = Exclusion(run, test_stat)
    if poi in run.problem.nonlinear.parameter:
        note_one_side(run, "CLs")

    def answer() -> HypotestResult:
        is_by_toys = run.method == "toybased"
        fields = _toy_based(test, value, wanted) if is_by_toys else _asymptotic(test, value)
        test.inspect(value)
        test.assess(value)
        statistic = test.profile.upper_statistic(value)
        return HypotestResult(test_poi=value, statistic=statistic, **fields, **run.common())

    # These fits come first, as any that ends below the best one has all the rest done again.
    test.profile.at(value)
    if run.method == "toybased":
        run.confirm(test.profile, 0.0, value)
    return run.settled(test.profile, answer)


def one_cls(run: Run, value: float, which: int) -> Estimate:
    """The observed CLs, or with ``which`` from 1 to 5 a band, with no toys for the others."""
    test = Exclusion(run, "qtilde")
    if run.method == "toybased":
        return test.toy_test(value).cls(which)
    six = [test.observed(value, 1.0).ratio, *test.bands(value, 1.0)]
    test.inspect(value)
    test.assess(value, observed=which == 0, bands=which > 0)
    return Estimate(float(np.exp(six[which])))
