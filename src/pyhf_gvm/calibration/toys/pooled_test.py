"""CLs at one signal strength from one pool, in which each hypothesis fills the other's tail."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyhf_gvm.calibration.toys.precise_cls import PreciseCLs
from pyhf_gvm.calibration.toys.spot_checks import Correction
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.calibration.toys.toy_cls import ToyTest
from pyhf_gvm.fitting.profile import Profile

# Weights do not show what they miss of a tail this small, so that is left to subset simulation.
_FAR_TAIL = 2e-4


class PooledTest(ToyTest):
    def __init__(self, toys: Toys, profile: Profile, value: float, bands: ToyTest | None) -> None:
        super().__init__(toys, profile, value, bands)
        self._tried: set[int] = set()

    @cached_property
    def _pooled(self) -> PreciseCLs:
        return PreciseCLs(self._toys, self._profile, {"0": self._value})

    def _within_reach(self, wanted: Sequence[int]) -> list[int]:
        reading = self._pooled.reading(self._value)
        tails = np.minimum(reading.signal[0], reading.background[0])
        return [w for w in wanted if tails[w] > _FAR_TAIL and reading.effective[w] >= 2.0]

    def _prepare(self, wanted: Sequence[int]) -> None:
        wanted = [w for w in wanted if w not in self._tried and not (w and self._bands)]
        self._tried |= set(wanted)
        checks: dict[int, Correction] = {}
        while wanted and (near := self._within_reach(wanted)):
            factors = self._pooled.shortfalls([(self._value, w, checks.get(w)) for w in near])
            if factors and self._pooled.grow(factors):
                checks = {}
            elif not checks:
                checks = dict(
                    zip(near, self._pooled.checks([(self._value, w) for w in near]), strict=True)
                )
            else:
                break
        for which, own in checks.items():
            reading = self._pooled.reading(self._value)
            cls = float(np.exp(min(reading.log_cls[0, which] + own.of_a_logarithm, 0.0)))
            error = cls * float(np.sqrt(reading.error(which) ** 2 + own.variance))
            self._precise[which] = Estimate(cls, error)
            if not which:
                self._set_tails(cls, own)
        super()._prepare([which for which in wanted if which not in checks])

    def _set_tails(self, cls: float, checks: Correction) -> None:
        reading = self._pooled.reading(self._value)
        signal, background = reading.signal[:, 0], reading.background[:, 0]
        clsb, clb = cls * float(background[0]), float(background[0])
        errors = np.sqrt([np.var(signal) + clsb**2 * checks.variance, np.var(background)]).tolist()
        vars(self)["tails"] = Estimate(clsb, errors[0]), Estimate(clb, errors[1])

    @cached_property
    def tails(self) -> tuple[Estimate, Estimate]:
        self._prepare([0])
        return vars(self).get("tails") or super().tails
