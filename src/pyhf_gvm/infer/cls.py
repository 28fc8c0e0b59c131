"""CLs at one signal strength."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.infer.exclusion import Exclusion, containing_zero, note_one_side
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.results import HypotestResult


def _fields(estimates: Sequence[Estimate]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for suffix, numbers in zip(("", "_error"), zip(*estimates, strict=True), strict=True):
        observed, *bands, clsb, clb = numbers
        named = {"cls_obs": observed, "cls_exp": tuple(bands), "clsb": clsb, "clb": clb}
        fields |= {name + suffix: value for name, value in named.items()}
    return fields


def hypotest(
    run: Run, value: float, test_stat: str, wanted: Sequence[int] = range(6)
) -> HypotestResult:
    """Toys are spent on the ``wanted`` of the observed CLs and its five bands."""
    poi = run.tested()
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
        estimates, factor = run.method.cls(test, value, wanted), None
        fields = _fields(estimates)
        if not run.method.by_toys:
            factor = test.factor_of_the_method(value)
        elif any(error is None for _, error in estimates):
            run.note_bound("each value whose error is null is an upper bound")
        if not run.method.draws_toys:
            fields = {name: value for name, value in fields.items() if "error" not in name}
        fields |= factor_fields(factor)
        test.inspect(value)
        test.assess(value)
        statistic = test.profile.upper_statistic(value)
        return HypotestResult(test_poi=value, statistic=statistic, **fields, **run.common())

    # These fits come first, as any that ends below the best one has all the rest done again.
    test.profile.at(value)
    run.confirm(test.profile, 0.0, value)
    return run.settled(test.profile, answer)


def one_cls(run: Run, value: float, which: int) -> Estimate:
    """The observed CLs, or with ``which`` from 1 to 5 a band, with no toys for the others."""
    test = Exclusion(run, "qtilde")
    cls = run.method.cls(test, value, [which])[which]
    test.inspect(value)
    test.assess(value, observed=which == 0, bands=which > 0)
    return cls
