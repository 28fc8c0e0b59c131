"""Upper limits: where CLs falls to 1 − CL."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pyhf_gvm.calibration.distributions import two_sided_sigmas
from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.calibration.toys.toy_cls import toy_limits
from pyhf_gvm.infer.exclusion import Exclusion
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.roots import root_between, walk_out
from pyhf_gvm.results import CLsCurve, LimitResult

# How far beyond the expected sensitivity a limit is looked for.
_FARTHEST = 1e4
_CURVE_POINTS = 21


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


def _asymptotic_limits(
    test: Exclusion, cl: float, sensitivity: float, count: int, scale: float
) -> list[float]:
    """The observed limit and ``count`` expected ones; ``scale`` multiplies Bartlett factors."""

    @cache
    def bands(value: float) -> Array:
        return test.asymptotic(value, scale).expected()

    def band(index: int, value: float) -> float:
        return float(bands(value)[index])

    expected = [0.0]
    for index in range(count):
        start = expected[-1]
        expected.append(
            start if np.isinf(start) else _crossing(partial(band, index), cl, start, sensitivity)
        )

    def observe() -> float:
        fitted = max(float(test.profile.best.x[0, test.poi]), 0.0)
        return _crossing(lambda value: test.observed(value, scale).ratio, cl, fitted, sensitivity)

    return [test.profile.settled(observe), *expected[1:]]


def _limits(test: Exclusion, cl: float, count: int) -> tuple[list[Estimate], dict[float, Array]]:
    """The observed limit and ``count`` expected ones; with those, the six CLs at many values."""
    run, sensitivity = test.run, test.asimov.value_near(2.0)
    if sensitivity is None:
        test.note_no_sensitivity()
        return [Estimate(np.inf)] * (1 + count), {}
    compute = cache(partial(_asymptotic_limits, test, cl, sensitivity, count))
    limits = compute(1.0)
    if run.method == "toybased":
        tail_estimates.require_toys(run.settings.ntoys, 1.0 - cl, f"A limit at {cl:g}")
        if count:
            _note_few_toys(run, cl)
        return toy_limits(test.toy_test, cl, limits, sensitivity)
    scale = test.monte_carlo_scale(limits[0] if np.isfinite(limits[0]) else sensitivity)
    limits = compute(scale.value)
    beyond = [k * limits[0] for k in (1.5, 3.0)] if np.isfinite(limits[0]) else []
    for value in beyond:
        possible = np.isfinite(test.profile.statistic(value))
        if possible and test.observed(value, scale.value).ratio > np.log1p(-cl):
            run.notices.add(
                "no-limit",
                f"CLs rises above the level again at {value:.3g}, so not every value beyond the "
                "limit is excluded. Check it with toys: --calctype toybased.",
            )
            break
    errors = propagated(compute, scale) or [None] * len(limits)
    curve = _curve(test, limits, sensitivity, scale.value) if count else {}
    return [Estimate(*pair) for pair in zip(limits, errors, strict=True)], curve


def _curve(
    test: Exclusion, limits: list[float], sensitivity: float, scale: float
) -> dict[float, Array]:
    """For the band plot: to just past the limits, unless an upper band runs away."""
    finite = [limit for limit in limits if np.isfinite(limit)] or [sensitivity]
    central = max((limit for limit in limits[:4] if np.isfinite(limit)), default=finite[0])
    values = np.linspace(0.0, 1.15 * min(max(finite), 3.0 * central), _CURVE_POINTS).tolist()
    return {
        value: np.exp(
            [test.observed(value, scale).ratio, *test.asymptotic(value, scale).expected()]
        )
        for value in values
        if np.isfinite(test.profile.statistic(value))
    }


def _note_few_toys(run: Run, cl: float) -> None:
    """The lowest band is decided by a share (1 − CL) × 2.3% of the signal toys."""
    needed = int(np.ceil(5.0 / (0.02275 * (1.0 - cl))))
    if run.settings.ntoys < needed:
        run.notices.add(
            "few-toys",
            f"The lowest expected limit rests on fewer than five toys and is likely too low. "
            f"It needs --ntoys {needed} or more.",
        )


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


def _checked_limits(
    run: Run, cl: float, test_stat: str, count: int
) -> tuple[list[Estimate], dict[float, Array]]:
    # The upper bound plays no part in a one-sided statistic, so it need not stop the search.
    test = Exclusion(run, test_stat, highest=np.inf)
    limits, curve = _limits(test, cl, count)
    observed, *expected = (limit.value for limit in limits)
    test.inspect(observed if np.isfinite(observed) else 0.0)
    _note_limits(test, observed, expected)
    return limits, curve


def observed_limit(run: Run, cl: float) -> Estimate:
    return _checked_limits(run, cl, "qtilde", 0)[0][0]


def upper_limit(run: Run, cl: float, test_stat: str) -> LimitResult:
    (observed, *expected), curve = _checked_limits(run, cl, test_stat, 5)
    rows = [curve[value].tolist() for value in sorted(curve)]
    return LimitResult(
        limit_obs=observed.value,
        limit_exp=tuple(limit.value for limit in expected),
        limit_obs_error=observed.error,
        limit_exp_error=tuple(limit.error for limit in expected),
        curve=CLsCurve(
            tuple(sorted(curve)),
            tuple(row[0] for row in rows),
            tuple(tuple(row[1:]) for row in rows),
        ),
        parameter=run.problem.names[run.problem.tested()],
        cl=cl,
        **run.common(),
    )
