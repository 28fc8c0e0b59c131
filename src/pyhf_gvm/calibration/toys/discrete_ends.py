"""An end of a toy interval where the data are discrete.

A value belongs to the interval if the p-value of the data there, with ties, exceeds 1 − CL
(Feldman and Cousins, Phys. Rev. D 57 (1998) 3873). With few events that p-value is a sawtooth: it
drops whenever a possible outcome changes places with the observed one, and may rise again before
the next drop. So nothing is interpolated, and the end is the outermost value that is accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.numerics.distributions import Estimate


class DiscreteEnd:
    """It is sought outwards from ``inside``, in units of the signed ``sigma``, up to ``bound``."""

    def __init__(
        self, p_value: Callable[[float], Estimate], inside: float, sigma: float, bound: float
    ) -> None:
        self._inside, self._step, self._bound = inside, tuning.SAWTOOTH_STEP * sigma, bound
        self._last = (bound - inside) / self._step
        self._p_value = cache(lambda place: p_value(self._value(place)))
        self._tried: set[float] = set()

    def _value(self, place: float) -> float:
        return self._bound if place >= self._last else self._inside + place * self._step

    def _p(self, place: float, errors: float = 0.0) -> float:
        self._tried.add(place)
        p_value, error = self._p_value(place)
        return 0.0 if error is None else p_value + errors * error

    def find(self, guess: float, level: float) -> Estimate:
        """The end, and how far it moves with the Monte Carlo errors of the p-values."""
        first = min(max(round((guess - self._inside) / self._step), 1), self._last)
        places = self._scan(first, level)
        if self._p(places[-1]) > level and places[-1] < self._last:
            return Estimate(float(np.copysign(np.inf, self._step)), 0.0)
        for ends in reversed(list(pairwise(places))) if self._p(places[-1]) <= level else ():
            if self._holds_the_end(*ends, level, tuning.SAWTOOTH_HALVINGS):
                break
        inner, (low, high), outer = (self._bracket(level, errors) for errors in (-1.0, 0.0, 1.0))
        spread = 0.5 * (outer[1] - inner[0]) * abs(self._step)
        return Estimate(self._value(0.5 * (low + high)), spread)

    def _scan(self, first: float, level: float) -> list[float]:
        """Take whole steps, from one that is clearly accepted to one that is clearly rejected."""
        places = [float(first)]
        while places[0] > 0.0 and self._p(places[0], -1.0) <= level:
            places.insert(0, float(np.ceil(places[0]) - 1.0))
        while places[-1] < self._last and len(places) < tuning.MOST_SAWTOOTH_STEPS:
            if self._p(places[-1]) < tuning.CLEARLY_REJECTED * level:
                break
            # Far inside the interval, longer steps will do.
            stride = 3.0 if self._p(places[-1]) > 2.0 * level else 1.0
            places.append(min(places[-1] + stride, self._last))
        return places

    def _holds_the_end(self, low: float, high: float, level: float, halvings: int) -> bool:
        """Whether anything from ``low`` up to the rejected ``high`` is accepted."""
        could_reach = max(self._p(low), self._p(high)) * (1.0 + tuning.RISE_PER_STEP * (high - low))
        if could_reach <= level or not halvings:
            return self._p(low) > level
        middle = 0.5 * (low + high)
        if self._holds_the_end(middle, high, level, halvings - 1):
            return True
        return self._holds_the_end(low, middle, level, halvings - 1)

    def _bracket(self, level: float, errors: float) -> tuple[float, float]:
        """The outermost accepted place that was tried, and the next one."""
        places = sorted(self._tried)
        accepted = [i for i, place in enumerate(places) if self._p(place, errors) > level]
        last = accepted[-1] if accepted else 0
        return places[last], places[min(last + 1, len(places) - 1)]
