"""From a starting point to a local minimum, with the remedies for a fit that fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyhf_gvm.fitting import large_models
from pyhf_gvm.fitting.allowed_region import allowed_points
from pyhf_gvm.fitting.kinks import across_kinks
from pyhf_gvm.fitting.minuit import migrad
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.nonlinear import ALL_LINEAR, Nonlinear
from pyhf_gvm.fitting.quasi_newton import guided, quasi_newton
from pyhf_gvm.fitting.replaced_bounds import within_replaced_bounds
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.fitting.unknown_kinks import on_unknown_kinks
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, put, take

# Edges are softened by these shares of the deviance in turn, down to a negligible level.
_SOFTNESS = 10.0 ** -np.arange(2.0, 20.0, 1.5)
_LEAST_SOFT = 1e-7
_PATIENT = 1000
_SETTLED = 1e-4
# The promise of a step at which the compiled minimiser stops. Asimov data and toys are made from
# the parameters of a fit to data, so those must be precise; of a toy only the deviance is wanted.
_PRECISE, _FOR_TOYS = 1e-13, 1e-8
_FOR_A_GUIDE = 1e-5  # whose minima are about 1e-4 above the true ones in any case


def rough_fits(
    likelihood: Likelihood, task: Task, start: Array, tolerance: float, patience: int = 5
) -> Fits:
    """By the fastest minimiser at hand, with no remedy for those that fail."""
    smooth = partial(guided if likelihood.guide else quasi_newton, likelihood, tolerance=tolerance)
    if likelihood.response.is_large:
        smooth = partial(large_models.descend, likelihood, tolerance=tolerance)
    elif not likelihood.kernel:
        smooth = partial(newton, likelihood, tolerance=tolerance, patience=patience)
    fits = across_kinks(smooth, likelihood, task, start)
    again = partial(rough_fits, tolerance=tolerance, patience=patience)
    return within_replaced_bounds(likelihood, task, fits, again)


@dataclass(frozen=True)
class Descent:
    """Local minimisation of one likelihood. With the ``optimizer`` "minuit", that goes first."""

    likelihood: Likelihood
    optimizer: str = "newton"
    for_toys: bool = False
    competing: tuple[int, ...] = ()  # of the problem, for the search
    nonlinear: Nonlinear = ALL_LINEAR  # likewise

    def __call__(self, task: Task, start: Array, persist: bool = True) -> Fits:
        """Try each method on the rows that the ones before it left unconverged.

        An impossible start is first moved into the allowed region, if they are to ``persist``.
        """
        first, *others = self._methods(persist)
        fits = across_kinks(first, self.likelihood, task, start)
        if persist and np.isinf(fits.deviance).any():
            rows, start = np.flatnonzero(np.isinf(fits.deviance)), np.array(start)
            impossible = take(task, rows)
            start[rows] = allowed_points(self.likelihood, impossible, start[rows])
            put(fits, rows, across_kinks(first, self.likelihood, impossible, start[rows]))
        for method in others:
            if fits.converged.all():
                break
            rows = np.flatnonzero(~fits.converged & np.isfinite(fits.deviance))
            if not rows.size:
                break
            retry = across_kinks(method, self.likelihood, take(task, rows), start[rows])
            better = retry.converged | (retry.deviance < fits.deviance[rows])
            put(fits, rows[better], take(retry, better))
        return within_replaced_bounds(self.likelihood, task, fits, partial(self._of, persist))

    def _of(self, persist: bool, likelihood: Likelihood, task: Task, start: Array) -> Fits:
        return replace(self, likelihood=likelihood)(task, start, persist)

    def _methods(self, persist: bool) -> list[Callable[[Task, Array], Fits]]:
        """Unless they are to ``persist``, only the quick ones."""
        quick: list[Callable[[Task, Array], Fits]] = [self._newton, self._softened]
        slow: list[Callable[[Task, Array], Fits]] = [self._minuit]
        if self.likelihood.response.is_large:
            # Minuit would take hours.
            return [self._minuit] * (self.optimizer == "minuit") + [self._large] + quick * persist
        if self.likelihood.kernel:
            quick, slow = [self._quasi_newton], [*quick, *slow]
        if self.optimizer == "minuit":
            quick, slow = [self._minuit, *quick], slow[:-1]
        if self.likelihood.response.may_have_unknown_kinks:
            quick.insert(-1, self._on_unknown_kinks)
        return [*quick, *slow] if persist else quick

    def _quasi_newton(self, task: Task, start: Array) -> Fits:
        if self.likelihood.guide:
            return guided(self.likelihood, task, start, _FOR_A_GUIDE)
        if self.for_toys:
            return quasi_newton(self.likelihood, task, start, _FOR_TOYS)
        return quasi_newton(self.likelihood, task, start, _PRECISE, past_saddles=True)

    def _large(self, task: Task, start: Array) -> Fits:
        """Toys that are run to a precision get the same loose tolerance as with a ``guide``."""
        tolerance = _FOR_TOYS if self.for_toys else _PRECISE
        tolerance = _FOR_A_GUIDE if self.likelihood.is_for_local_fits else tolerance
        return large_models.descend(self.likelihood, task, start, tolerance, not self.for_toys)

    def _newton(self, task: Task, start: Array) -> Fits:
        return newton(self.likelihood, task, start)

    def _softened(self, task: Task, start: Array) -> Fits:
        """An interior-point path, for minima on an edge such as a yield of zero."""
        x = task.clip(start)
        value = self.likelihood.deviance(x, task.data)
        first, converged = np.maximum(value, 10.0), np.zeros(len(x), bool)
        for share in _SOFTNESS:
            least = np.maximum(_LEAST_SOFT, 1e-9 * value)
            level = np.maximum(share * first, least)[:, None]
            likelihood, data = self.likelihood.softened(level, x, task.data)
            before = np.where(converged & self.likelihood.has_floors, value, np.inf)
            x, _, converged = newton(likelihood, task._replace(data=data), x, patience=_PATIENT)
            value = self.likelihood.deviance(x, task.data)
            # Steps cannot settle in a very sharp corner. The path has ended if that gains nothing.
            converged |= np.abs(before - value) < _SETTLED
            if (share * first <= least).all():
                break
        return Fits(x, value, converged & np.isfinite(value))

    def _minuit(self, task: Task, start: Array) -> Fits:
        """MIGRAD, finished by Newton steps, which land exactly on a bound and leave a saddle."""
        rough = migrad(self.likelihood, task, start)
        fits = newton(self.likelihood, task, rough.x)
        settled = rough.converged & (rough.deviance - fits.deviance < _SETTLED)
        return fits._replace(converged=fits.converged | settled)

    def _on_unknown_kinks(self, task: Task, start: Array) -> Fits:
        rough = migrad(self.likelihood, task, start).x
        return on_unknown_kinks(self._newton, self.likelihood, task, rough)
