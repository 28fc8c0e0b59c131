"""Upper limits: where CLs falls to 1 − CL."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np

from pyhf_gvm.calibration.toys.limits import Limits
from pyhf_gvm.errors import GVMError
from pyhf_gvm.infer.exclusion import Exclusion, note_one_side
from pyhf_gvm.infer.limit_curve import asymptotic_curve, described
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import (
    MEDIAN,
    NAMES_OF_THE_SIX,
    Estimate,
    propagated,
    two_sided_sigmas,
)
from pyhf_gvm.numerics.roots import root_between, walk_out
from pyhf_gvm.results import CLsCurve, LimitResult

# How far beyond the expected sensitivity a limit is looked for.
_FARTHEST = 1e4
# The six limits are the observed one, and then the expected ones from −2σ to +2σ.
_WANTED = {None: (0, 1, 2, 3, 4, 5), "observed": (0,), "expected": (1, 2, 3, 4, 5)}
_DEFICIT = 0.1587  # a CLb below that of the −1σ band
_FEWEST_TOYS_AFTER_A_DEFICIT = 25.0  # in the tail of the signal, which gives CLs to 20%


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
    test: Exclusion, cl: float, sensitivity: float, wanted: Sequence[int], scale: float
) -> list[float]:
    """The ``wanted`` ones of the six limits; ``scale`` multiplies Bartlett factors."""

    @cache
    def bands(value: float) -> Array:
        return test.expectation.asymptotic(value, scale).expected()

    def band(which: int, value: float) -> float:
        return float(bands(value)[which - 1])

    def beyond_every_minimum(which: int, log_cls: Callable[[float], float], start: float) -> float:
        minima = (test.other_minima([which]) or {}).get(which, [])
        start = next((v for v in minima if v > start and log_cls(v) > np.log1p(-cl)), start)
        step = sensitivity
        if test.turns_round:  # the range that is allowed there can be narrower than that at zero
            step = min(step, test.problem.nonlinear.resolution_of(test.poi))
        return _crossing(log_cls, cl, start, step)

    def observe() -> float:
        fitted = max(float(test.profile.best.x[0, test.poi]), 0.0)
        return beyond_every_minimum(0, lambda value: test.observed(value, scale).ratio, fitted)

    found, start = {}, 0.0
    for which in (which for which in wanted if which):
        if np.isfinite(start):
            crossing = partial(beyond_every_minimum, which, partial(band, which), start)
            start = test.run.aside("An expected limit", crossing, np.nan)
        found[which] = start
    if 0 in wanted:
        found[0] = test.profile.settled(observe)
    return [found[which] for which in wanted]


def _follows_a_deficit(test: Exclusion, cl: float, guess: float) -> bool:
    """Whether the data are so rare that ``ntoys`` plain toys cannot give their limit."""
    if test.run.settings.precision is not None or not np.isfinite(guess):
        return False
    background = float(np.exp(test.observed(guess, 1.0).background))
    signal_toys = test.run.settings.ntoys * background * (1.0 - cl)
    return background < _DEFICIT and signal_toys < _FEWEST_TOYS_AFTER_A_DEFICIT


class _LimitTest(Exclusion):
    """The fits behind CLs, with what either kind of method needs to make limits of them."""

    def asymptotic_limits(self, cl: float, wanted: Sequence[int], near: float) -> Limits:
        compute = cache(partial(_asymptotic_limits, self, cl, near, wanted))
        self.run.shared[cl, wanted] = compute(1.0)
        central = compute(1.0)[wanted.index(0 if 0 in wanted else MEDIAN)]
        scale = self.monte_carlo_scale(central if np.isfinite(central) else near)
        limits = dict(zip(wanted, propagated(compute, scale), strict=True))
        if 0 in wanted and np.isfinite(limits[0].value):
            with suppress(GVMError):  # where the model ends, nothing is left to exclude
                _note_a_gap(self, cl, limits[0].value, scale.value)
        curve = asymptotic_curve(self, limits, near, scale.value) if wanted[1:] else {}
        return Limits(limits, curve, {}, {})

    def guesses(self, cl: float, wanted: Sequence[int], near: float) -> dict[int, float]:
        """The analytic limits, from which toys start. These also tell if plain toys are too few."""
        run, guesses, is_a_deficit = self.run, dict.fromkeys(wanted, np.inf), False
        with suppress(GVMError), run.without_warnings():  # toys can do without guesses
            analytic = run.shared.get((cl, wanted)) or _asymptotic_limits(
                self, cl, near, wanted, 1.0
            )
            guesses = dict(zip(wanted, analytic, strict=True))
            is_a_deficit = _follows_a_deficit(self, cl, guesses.get(0, np.inf))
        if is_a_deficit:
            run.go_to_a_precision()
            run.notices.add(
                "few-toys",
                f"The data lie so far below the background that {run.settings.ntoys} plain toys "
                f"would hardly reach them. So toys were run to --precision "
                f"{run.settings.precision} instead.",
            )
        if len(wanted) > 1 and run.settings.precision is None:
            _note_few_toys(run, cl)
        for profile in self.profiles():
            run.confirm(profile, 0.0)
        return guesses


def _limits(test: _LimitTest, cl: float, wanted: tuple[int, ...]) -> Limits:
    """With any expected limits, also the six CLs at many values."""
    run, sensitivity = test.run, test.expectation.asimov.value_near(2.0)
    if sensitivity is None:
        test.note_no_sensitivity()
        return Limits(dict.fromkeys(wanted, Estimate(np.inf)), {}, {}, {})
    limits = run.method.limits(test, cl, wanted, sensitivity)
    if run.method.by_toys:
        _note_a_gap_in_the_curve(run, cl, limits)
    return limits


def _note_a_gap(test: Exclusion, cl: float, limit: float, scale: float) -> None:
    for value in (1.5 * limit, 3.0 * limit):
        possible = np.isfinite(test.profile.statistic(value))
        if possible and test.observed(value, scale).ratio > np.log1p(-cl):
            _note_a_rise(test.run, value, "Check it with toys: --calctype auto.")
            return


def _note_a_gap_in_the_curve(run: Run, cl: float, found: Limits) -> None:
    """Toys show it only as far as their curve goes."""
    limit = found.limits[0].value if 0 in found.limits else np.inf
    for value, ((cls, error), *_) in sorted(found.curve.items()):
        if value > limit and error is not None and cls - 3.0 * error > 1.0 - cl:
            _note_a_rise(run, value, "Quote the excluded range, which the curve shows.")
            return


def _note_a_rise(run: Run, value: float, remedy: str) -> None:
    run.notices.add(
        "no-limit",
        f"CLs rises above the level again at {value:.3g}, so not every value beyond the limit is "
        f"excluded. {remedy}",
    )


def _note_few_toys(run: Run, cl: float) -> None:
    """The lowest band is decided by a share (1 − CL) × 2.3% of the signal toys."""
    needed = int(np.ceil(5.0 / (0.02275 * (1.0 - cl))))
    if run.settings.ntoys < needed:
        run.notices.add(
            "few-toys",
            f"The lowest expected limit rests on fewer than five toys and is likely too low. "
            f"It needs --ntoys {needed} or more, or --precision.",
        )


def _note_limits(test: Exclusion, limits: Limits) -> None:
    notices, name = test.run.notices, test.problem.names[test.poi]
    values = {which: limit.value for which, limit in limits.limits.items()}
    bound = test.run.problem.bounds(test.poi)[1]
    largest = max(filter(np.isfinite, values.values()), default=0.0)
    if largest > bound:
        which = "The observed" if bound < values.get(0, np.inf) < np.inf else "An expected"
        notices.add(
            "at-bound",
            f"{which} limit lies beyond the bound of '{name}' at {bound:g}, which would cut it "
            "off; it was found by continuing the model past that bound. If the model holds there, "
            f"say so with --bounds {name}=0,{2 * largest:.2g}.",
        )
    if limits.bounds:
        known = [
            f"the {NAMES_OF_THE_SIX[which]} limit lies above {value:.3g}"
            for which, value in limits.bounds.items()
        ]
        notices.add(
            "no-limit",
            f"CLs levels off, or falls too slowly for the toys to follow, so some limits are only "
            f"bounds: {', '.join(known)}. A systematic that can hide the signal does this.",
        )
    elif np.isinf(list(values.values())).any():
        notices.add(
            "no-limit",
            f"CLs does not fall to the level for any '{name}' that was tried, so some limits are "
            "missing. A large epsilon on a dominant systematic can do this; so can a weak signal.",
        )


def _checked_limits(
    run: Run, cl: float, test_stat: str, wanted: tuple[int, ...]
) -> tuple[Limits, CLsCurve]:
    # The upper bound plays no part in a one-sided statistic, so it need not stop the search. But
    # where the yields are curved, it may be there to keep another minimum out.
    is_curved = run.tested() in run.problem.nonlinear.curved.parameter
    test = _LimitTest(run, test_stat, highest=None if is_curved else np.inf)
    note_one_side(run, "limit")
    if run.method.by_toys:  # toys follow a lower best fit as they go
        return _limits_and_curve(test, cl, wanted)
    return run.settled(test.profile, lambda: _limits_and_curve(test, cl, wanted))


def _limits_and_curve(
    test: _LimitTest, cl: float, wanted: tuple[int, ...]
) -> tuple[Limits, CLsCurve]:
    limits = _limits(test, cl, wanted)
    places = {w: limit.value for w, limit in limits.limits.items() if np.isfinite(limit.value)}
    test.inspect(places.get(0, 0.0))
    for which in {wanted[0], wanted[-1]}:
        test.assess(places.get(which, 0.0), observed=which == 0, bands=which > 0)
    _note_limits(test, limits)
    return limits, described(test, limits.curve, cl, observed=0 in wanted)


def observed_limit(run: Run, cl: float) -> Estimate:
    return _checked_limits(run, cl, "qtilde", _WANTED["observed"])[0].limits[0]


def median_limit(run: Run, cl: float) -> Estimate:
    return _checked_limits(run, cl, "qtilde", (MEDIAN,))[0].limits[MEDIAN]


def upper_limit(run: Run, cl: float, test_stat: str, only: str | None) -> LimitResult:
    (limits, _, deviations, bounds), curve = _checked_limits(run, cl, test_stat, _WANTED[only])
    observed, *expected = (limits.get(which, Estimate(np.nan)) for which in range(6))
    return LimitResult(
        limit_obs=observed.value,
        limit_exp=tuple(limit.value for limit in expected),
        limit_obs_error=observed.error,
        limit_exp_error=tuple(limit.error for limit in expected),
        limit_obs_lower_bound=bounds.get(0),
        limit_exp_lower_bound=tuple(map(bounds.get, range(1, 6))) if bounds.keys() - {0} else None,
        only=only,
        curve=curve,
        deviations=deviations or None,
        parameter=run.problem.names[run.problem.tested()],
        cl=cl,
        **run.common(),
    )
