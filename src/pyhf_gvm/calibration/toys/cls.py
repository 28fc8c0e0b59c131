"""CLs at one signal strength: from a pool as far as its weights reach, and else by counting."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.counted_cls import CountedTest, in_order
from pyhf_gvm.calibration.toys.lattice import Lattice, Profiles, stages
from pyhf_gvm.calibration.toys.pooled_cls import PooledCLs
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.distributions import NAMES_OF_THE_SIX, Estimate

_SIGNAL, _BACKGROUND = 6, 7  # the numbers of the observed CLs+b and CLb, after the six CLs


def _within_reach(pool: PooledCLs, wanted: Collection[int]) -> dict[int, float]:
    """Weights do not show what they miss of a far tail, but in a grid they tell a point's side."""
    tails = pool.tails(pool.lattice.origin)
    is_filled = (tails.signal[0] > tuning.FAR_TAIL) & (tails.effective >= tuning.FEWEST_IN_REACH)
    is_filled |= bool(pool.side_of)
    return {w: 0.0 for w in wanted if is_filled[w] and tails.background[0, w] > tuning.FAR_TAIL}


def _read_off(pool: PooledCLs, which: int) -> dict[int, Estimate]:
    value = pool.lattice.origin
    tails, checks = pool.tails(value), pool.nearest_checks(0.0, which)[1]
    unseen = pool.unseen(value, which)
    cls = float(np.exp(min(tails.log_cls[0, which] + checks.of_a_logarithm, 0.0)))
    signal, background = tails.signal[:, which], tails.background[:, which]
    clsb, clb = cls * float(background[0]), float(background[0])
    variance = cls**2 * (tails.error(which) ** 2 + checks.variance) + (unseen / clb) ** 2
    of_the_signal = np.var(signal) + clsb**2 * checks.variance + unseen**2
    estimates = {which: Estimate(cls, float(np.sqrt(variance)))}
    if not which:
        estimates[_SIGNAL] = Estimate(clsb, float(np.sqrt(of_the_signal)))
        estimates[_BACKGROUND] = Estimate(clb, float(np.std(background)))
    return estimates


def _stage(
    pool: PooledCLs, stage: list[int], budget: tuning.Budget, known: dict[int, Estimate]
) -> dict[int, Estimate]:
    """In a grid, a band needs no toys if a higher one is clearly excluded."""
    higher = [known[which] for which in known if 0 < stage[0] < which < _SIGNAL]
    highest = min((cls + tuning.CLEARLY * (error or 0.0) for cls, error in higher), default=1.0)
    has_its_side = highest < (pool.supply.contour or 0.0)
    pool.begin(tuning.FOR_NOTHING if has_its_side else budget)
    while pool.improve(places := _within_reach(pool, stage)):
        pass
    for which in (w for w in places if not has_its_side and pool.lacks_precision(0.0, w)):
        pool.supply.unsettled[f"the {NAMES_OF_THE_SIX[which]} CLs"] = None
    return {key: cls for which in places for key, cls in _read_off(pool, which).items()}


def _of_one_profile(
    supply: Toys, profile: Profile, value: float, groups: list[list[int]], can_pool: bool
) -> dict[int, Estimate]:
    counted, estimates = CountedTest(supply, profile, value), dict[int, Estimate]()
    lattice = Lattice(value, tuning.POOLED_RATIO)
    pool = PooledCLs(supply, profile, lattice, 0.0, 0, 0) if can_pool else None
    for wanted in groups:
        if pool:
            pool.side_of = supply.contour
            for stage, budget in stages(supply, wanted):
                estimates |= _stage(pool, stage, budget, estimates)
        rest = counted.estimates([which for which in wanted if which not in estimates])
        estimates |= {which: counted.bounded(which, cls) for which, cls in rest.items()}
        if 0 in rest:
            estimates[_SIGNAL], estimates[_BACKGROUND] = counted.tails
    return estimates


def cls_by_toys(
    supply: Toys, profiles: Profiles, value: float, wanted: Collection[int], can_pool: bool
) -> list[Estimate]:
    """The six values of CLs, and then the observed CLs+b and CLb. Those not wanted are NaN."""
    parts, bands = [(profiles[0], [list(wanted)])], [which for which in wanted if which]
    if profiles[0] is not profiles[1]:
        groups = [bands] if supply.algorithm.has_budgets else [[which] for which in bands]
        parts = [(profiles[0], [[0]])] * (0 in wanted) + [(profiles[1], groups)] * bool(bands)
    estimates = dict.fromkeys(range(_BACKGROUND + 1), Estimate(np.nan, 0.0))
    for profile, groups in parts:
        estimates |= _of_one_profile(supply, profile, value, groups, can_pool and value > 0.0)
    return in_order(list(estimates.values()))
