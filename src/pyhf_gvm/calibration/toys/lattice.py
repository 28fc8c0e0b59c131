"""What the search for a limit needs of an estimator of CLs, on a lattice of signal strengths.

The six values of CLs are numbered: 0 is the observed one, and 1 to 5 are the bands from −2σ to +2σ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import MEDIAN, Estimate, two_sided_sigmas

Profiles = tuple[Profile, Profile]  # for the observed CLs and for the bands; mostly the same


class Lattice(NamedTuple):
    """Signal strengths whose distances from ``offset`` rise by a constant ratio with each step."""

    origin: float
    ratio: float
    offset: float = 0.0

    def value(self, step: float) -> float:
        return float(self.offset + self.origin * self.ratio**step)

    def step(self, value: float) -> float:
        return float(np.log((value - self.offset) / self.origin) / np.log(self.ratio))

    def steps_for(self, factor: float) -> int:
        return round(np.log(factor) / np.log(self.ratio))


class Crossing(NamedTuple):
    """CLs falls to the level at this ``share`` of the way between two steps."""

    low: float
    high: float
    share: float

    @property
    def nearest(self) -> float:
        return self.low if self.share < 0.5 else self.high


def stages(supply: Toys, wanted: Collection[int]) -> list[tuple[list[int], tuning.Budget]]:
    """The order of the work: the observed and the median CLs first, and then each band.

    The upper bands go before the lower ones, which then know of any heavy tail that those show.
    """
    if not supply.algorithm.has_budgets:
        return [(list(wanted), tuning.FOR_ALL_SIX)]
    first = [which for which in (0, MEDIAN) if which in wanted]
    bands = [([which], tuning.FOR_A_BAND) for which in (4, 5, 2, 1) if which in wanted]
    return [(first, tuning.FOR_THE_MAIN_RESULTS)] * bool(first) + bands


def error_for_its_side(cls: float, level: float | None) -> float:
    """The error of ln CLs that still tells on which side of the level it lies; 0 without one."""
    return abs(float(np.log(max(cls, 1e-300) / level))) / tuning.SIDE_ERRORS if level else 0.0


class CLsEstimator(ABC):
    """The methods with a body do nothing here, as only a pool can improve a value afterwards.

    ``places`` give a step for each of some of the six. ``visited`` has all steps that were tested.
    """

    knows_every_value = False  # whether CLs costs no toys between the visited steps

    def __init__(self, supply: Toys, profile: Profile, lattice: Lattice, level: float) -> None:
        self.supply, self.profile, self.lattice, self.level = supply, profile, lattice, level
        self.visited: set[float] = set()
        self.side_of: float | None = None  # a level, if only the side of that is wanted

    def is_possible(self, step: float) -> bool:
        return bool(np.isfinite(self.profile.statistic(self.lattice.value(step))))

    def excess(self, step: float, which: int) -> float:
        """The transform of CLs that is nearly linear in μ, and positive where μ is excluded."""
        if not self.is_possible(step):
            return np.inf
        self.visited.add(step)
        log_cls = max(self.log_cls(step, which), tuning.LEAST_LOG_CLS)
        return two_sided_sigmas(log_cls) - two_sided_sigmas(np.log(self.level))

    @abstractmethod
    def log_cls(self, step: float, which: int) -> float:
        """ln CLs, with any toys that it takes to have a value at all."""

    @abstractmethod
    def known(self, value: float) -> list[Estimate]:
        """All six, with no more toys for their precision. Where toys ran out the error is None."""

    @abstractmethod
    def error_of_a_limit(self, which: int, crossing: Crossing) -> tuple[float, Array | None]:
        """Its Monte Carlo error, and its deviations in the half samples of any pool."""

    def jumps(self, low: float, high: float) -> bool:
        """Whether CLs is too far from smooth between two steps to be interpolated."""
        return not self.is_possible(high)

    def begin(self, budget: tuning.Budget) -> None:  # noqa: B027
        """Begin a stage of the work, which may spend that much."""

    def can_afford(self, step: float, may_spend: bool) -> bool:
        return True

    def improve(self, places: Mapping[int, float], may_check: bool = True) -> bool:
        """Do the next thing that their precision calls for. Return False if nothing was left."""
        return False

    def lacks_precision(self, step: float, which: int) -> bool:
        return False
