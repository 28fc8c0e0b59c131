"""Upper limits: where CLs falls to 1 − CL."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pyhf_gvm.arrays import Array
from pyhf_gvm.infer.exclusion import Exclusion
from pyhf_gvm.infer.results import LimitResult
from pyhf_gvm.infer.roots import root_between, walk_out
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.tails import two_sided_sigmas

# How far beyond the expected sensitivity a limit is looked for.
_FARTHEST = 1e4


def _crossing(log_cls: Callable[[float], float], cl: float, start: float, scale: float) -> float:
    """The first value above ``start`` that is excluded; infinite if there is none."""
    wanted = two_sided_sigmas(np.log1p(-cl))

    # CLs as a number of standard deviations is nearly linear in the signal strength.
    def excess(value: float) -> float:
        return two_sided_sigmas(log_cls(value)) - wanted if value > 0.0 else -wanted

    if excess(start) >= 0.0:
        return root_between(excess, 0.0, start)
    inside, outside = walk_out(excess, start, 0.5 * scale, start + _FARTHEST * scale)
    return np.inf if outside is None else root_between(excess, inside, outside)


def asymptotic_limits(test: Exclusion, cl: float) -> tuple[float, list[float]]:
    """The observed limit and the five expected ones."""
    scale = test.asimov.value_near(2.0)
    if scale is None:
        test.note_no_sensitivity()
        return np.inf, [np.inf] * 5

    @cache
    def bands(value: float) -> Array:
        return test.recipe(value).expected()

    def band(index: int, value: float) -> float:
        return float(bands(value)[index])

    expected = [0.0]
    for index in range(5):
        start = expected[-1]
        expected.append(
            start if np.isinf(start) else _crossing(partial(band, index), cl, start, scale)
        )

    def observe() -> float:
        fitted = max(float(test.profile.best.x[0, test.poi]), 0.0)
        return _crossing(lambda value: test.observed(value).ratio, cl, fitted, scale)

    return test.profile.settled(observe), expected[1:]


def _note_limits(test: Exclusion, observed: float, expected: list[float]) -> None:
    notices, name = test.run.notices, test.problem.names[test.poi]
    bound = test.run.problem.bounds(test.poi)[1]
    largest = max((value for value in [observed, *expected] if np.isfinite(value)), default=0.0)
    if largest > bound:
        which = "The observed" if bound < observed < np.inf else "An expected"
        notices.add(
            "at-bound",
            f"{which} limit lies beyond the bound of '{name}' at {bound:g}, which would cut it "
            "off; it was found by continuing the model past that bound. If the model holds there, "
            f"say so with --bounds {name}=0,{2 * largest:.2g}.",
        )
    if np.isinf([observed, *expected]).any():
        notices.add(
            "no-limit",
            f"CLs does not fall to the level for any '{name}' that was tried, so some limits are "
            "missing. A large epsilon on a dominant systematic can do this; so can a weak signal.",
        )


def upper_limit(run: Run, cl: float, test_stat: str) -> LimitResult:
    # The upper bound plays no part in a one-sided statistic, so it need not stop the search.
    test = Exclusion(run, test_stat, highest=np.inf)
    observed, expected = asymptotic_limits(test, cl)
    test.inspect(observed if np.isfinite(observed) else 0.0)
    if np.isfinite(observed):
        again = [
            k * observed for k in (1.5, 3.0) if test.observed(k * observed).ratio > np.log1p(-cl)
        ]
        if again:
            run.notices.add(
                "no-limit",
                f"CLs rises above the level again at {again[0]:.3g}, so not every value beyond the "
                "limit is excluded. Check it with toys: --calctype toybased.",
            )
    _note_limits(test, observed, expected)
    return LimitResult(
        limit_obs=observed,
        limit_exp=tuple(expected),
        parameter=run.problem.names[test.poi],
        cl=cl,
        **run.common(),
    )
