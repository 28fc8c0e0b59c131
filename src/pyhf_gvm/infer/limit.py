"""Upper limits: where CLs falls to 1 − CL."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np

from pyhf_gvm.calibration.distributions import two_sided_sigmas
from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys.pooled_limits import Limits, pooled_limits
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.calibration.toys.toy_cls import toy_limits
from pyhf_gvm.errors import GVMError
from pyhf_gvm.infer.exclusion import Exclusion, note_one_side
from pyhf_gvm.infer.limit_curve import asymptotic_curve, described
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.roots import root_between, walk_out
from pyhf_gvm.results import CLsCurve, LimitResult

# How far beyond the expected sensitivity a limit is looked for.
_FARTHEST = 1e4
# The six limits are the observed one, and then the expected ones from −2σ to +2σ.
_WANTED = {None: (0, 1, 2, 3, 4, 5), "observed": (0,), "expected": (1, 2, 3, 4, 5)}
_MEDIAN = 3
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


def _other_minima(test: Exclusion, which: int) -> list[float]:
    """For one of the six limits, the values at which CLs may be above the level again, falling."""
    if not test.turns_round:
        return []
    best = test.profile.best
    minima = test.expectation.asimov.other_minima if which else (best, *best.others)
    return sorted({float(point.x[0, test.poi]) for point in minima} - {0.0}, reverse=True)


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
        allowed = (
            v for v in _other_minima(test, which) if v > start and log_cls(v) > np.log1p(-cl)
        )
        start = next(allowed, start)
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


def _toy_limits_beyond_every_minimum(
    test: Exclusion, cl: float, guesses: Mapping[int, float], sensitivity: float
) -> Limits:
    """Each limit is sought outwards from the highest minimum that its toys do not exclude."""
    test_at, found = cache(test.toy_test), Limits({}, {})
    for which, guess in guesses.items():
        minima = _other_minima(test, which)
        start = next((v for v in minima if test_at(v).cls(which).value > 1.0 - cl), 0.0)
        is_from_there = start < guess < min((v for v in minima if v > start), default=np.inf)
        distance = guess - start if is_from_there else sensitivity
        limits, curve = toy_limits(test_at, cl, {which: distance}, sensitivity, start)
        found.limits.update(limits)
        found.curve.update(curve)
    return found


def _toy_based(test: Exclusion, cl: float, wanted: Sequence[int], sensitivity: float) -> Limits:
    run = test.run
    run.require_toys(1.0 - cl, f"A limit at {cl:g}")
    guesses, is_a_deficit = dict.fromkeys(wanted, np.inf), False  # toys can do without guesses
    with suppress(GVMError), run.without_warnings():
        analytic = run.shared.get((cl, wanted)) or _asymptotic_limits(
            test, cl, sensitivity, wanted, 1.0
        )
        guesses = dict(zip(wanted, analytic, strict=True))
        is_a_deficit = _follows_a_deficit(test, cl, guesses.get(0, np.inf))
    if is_a_deficit:
        run.go_to_a_precision()
        run.notices.add(
            "few-toys",
            f"The data lie so far below the background that {run.settings.ntoys} plain toys would "
            f"hardly reach them. So toys were run to --precision {run.settings.precision} instead.",
        )
    if len(wanted) > 1 and run.settings.precision is None:
        _note_few_toys(run, cl)
    if test.turns_round:
        return _toy_limits_beyond_every_minimum(test, cl, guesses, sensitivity)
    if not test.can_pool:
        return Limits(*toy_limits(test.toy_test, cl, guesses, sensitivity))
    profiles = test.profile, test.expectation.profile
    for profile in profiles:
        run.confirm(profile, 0.0)
    return pooled_limits(run.toys, profiles, cl, guesses, sensitivity)


def _limits(test: Exclusion, cl: float, wanted: tuple[int, ...]) -> Limits:
    """With any expected limits, also the six CLs at many values."""
    run, sensitivity = test.run, test.expectation.asimov.value_near(2.0)
    if sensitivity is None:
        test.note_no_sensitivity()
        return Limits(dict.fromkeys(wanted, Estimate(np.inf)), {})
    if run.method == "toybased":
        by_toys = _toy_based(test, cl, wanted, sensitivity)
        _note_a_gap_in_the_curve(run, cl, by_toys)
        return by_toys
    compute = cache(partial(_asymptotic_limits, test, cl, sensitivity, wanted))
    run.shared[cl, wanted] = compute(1.0)
    central = compute(1.0)[wanted.index(0 if 0 in wanted else _MEDIAN)]
    scale = test.monte_carlo_scale(central if np.isfinite(central) else sensitivity)
    limits = compute(scale.value)
    if 0 in wanted and np.isfinite(limits[0]):
        with suppress(GVMError):  # where the model ends, nothing is left to exclude
            _note_a_gap(test, cl, limits[0], scale.value)
    errors = propagated(compute, scale) or [None] * len(limits)
    found = dict(zip(wanted, map(Estimate, limits, errors), strict=True))
    return Limits(
        found, asymptotic_curve(test, found, sensitivity, scale.value) if wanted[1:] else {}
    )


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
    run: Run, cl: float, test_stat: str, wanted: tuple[int, ...]
) -> tuple[list[Estimate], CLsCurve, dict[int, tuple[float, ...]] | None]:
    """All six, with NaN for those that are not ``wanted``."""
    # The upper bound plays no part in a one-sided statistic, so it need not stop the search. But
    # where the yields are curved, it may be there to keep another minimum out.
    is_curved = run.problem.tested() in run.problem.nonlinear.curved.parameter
    test = Exclusion(run, test_stat, highest=None if is_curved else np.inf)
    note_one_side(run, "limit")
    if run.method == "toybased":  # toys follow a lower best fit as they go
        return _limits_and_curve(test, cl, wanted)
    return run.settled(test.profile, lambda: _limits_and_curve(test, cl, wanted))


def _limits_and_curve(
    test: Exclusion, cl: float, wanted: tuple[int, ...]
) -> tuple[list[Estimate], CLsCurve, dict[int, tuple[float, ...]] | None]:
    found, curve, deviations = _limits(test, cl, wanted)
    limits = [found.get(which, Estimate(np.nan)) for which in range(6)]
    observed, *expected = (limit.value for limit in limits)
    test.inspect(observed if np.isfinite(observed) else 0.0)
    for which in {wanted[0], wanted[-1]}:
        value = limits[which].value
        test.assess(value if np.isfinite(value) else 0.0, observed=which == 0, bands=which > 0)
    _note_limits(test, observed, expected)
    return limits, described(test, curve, cl, observed=0 in wanted), deviations


def observed_limit(run: Run, cl: float) -> Estimate:
    return _checked_limits(run, cl, "qtilde", _WANTED["observed"])[0][0]


def median_limit(run: Run, cl: float) -> Estimate:
    return _checked_limits(run, cl, "qtilde", (_MEDIAN,))[0][_MEDIAN]


def upper_limit(run: Run, cl: float, test_stat: str, only: str | None) -> LimitResult:
    (observed, *expected), curve, deviations = _checked_limits(run, cl, test_stat, _WANTED[only])
    return LimitResult(
        limit_obs=observed.value,
        limit_exp=tuple(limit.value for limit in expected),
        limit_obs_error=observed.error,
        limit_exp_error=tuple(limit.error for limit in expected),
        only=only,
        curve=curve,
        deviations=deviations,
        parameter=run.problem.names[run.problem.tested()],
        cl=cl,
        **run.common(),
    )
