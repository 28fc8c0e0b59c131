"""Barndorff-Nielsen's r*, from the tangent exponential model.

Equations are those of Canonero, Brazzale and Cowan, EPJC 83 (2023) 1100. The parameters are the
model's and the inverse variance λ of every source; the data are the observations, u and v. Each
λ couples to the others only through its own source, so it is eliminated in closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, confidence_set
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.hypothesis import FittedHypothesis
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.matrices import Symmetric
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import chi2_quantile

# Nearer to the best fit than this many σ, Eq. 14 is 0/0 to within the precision of a fit.
NEAR_BEST_FIT = 0.05


class _Canonical(NamedTuple):
    """The canonical parameter φ (Eq. 20) at one fit, and its derivatives."""

    of_parameters: Array
    of_sources: Array
    by_precision: Array  # ∂(of_parameters)/∂λ, as (parameters, sources)
    diagonal: Array  # ∂(of_sources)/∂λ
    reduced: Array  # ∂(of_parameters)/∂(parameters), with λ eliminated
    precision: Array


class _Tangent:
    """The exponential model that is tangent to the likelihood at the data and the best fit."""

    def __init__(self, problem: Problem, best: Array, free: Array) -> None:
        self._problem, self._free = problem, free
        self._directions = problem.likelihood.response.expand(best).jacobian.columns(free)[0]
        self._offsets = best[0, problem.likelihood.constraints.index] - problem.data.aux[0]

    def at(self, x: Array) -> _Canonical:
        likelihood, data, free = self._problem.likelihood, self._problem.data, self._free
        constraints, count = likelihood.constraints, x.shape[1]
        variances = constraints.fitted_variances(x, data)
        precision, tail = 1.0 / variances[0], gvm.tail_weight(data.epsilon[0])

        def by_source(values: Array) -> Array:
            matrix = np.zeros((count, len(precision)))
            matrix[constraints.index, constraints.source] = values
            return matrix

        scores = constraints.aux_scores(x, data)[0]
        prior = Symmetric.zeros(count)
        constraints.add_information(x, variances, prior)
        diagonal = data.variance[0] + tail * constraints.by_source(self._offsets * scores)
        by_precision = by_source(scores)[free]
        sources_by_parameters = (by_source(self._offsets) * tail).T @ prior.shared[0][:, free]

        point = likelihood.response.expand(x)
        weighted = point.jacobian.columns(free)[0] / likelihood.noise.variance(point.expected).T
        slopes = self._directions.T @ weighted + prior.shared[0][np.ix_(free, free)]
        return _Canonical(
            likelihood.noise.canonical(point.expected[0]) @ self._directions
            + by_precision @ precision,
            precision * diagonal,
            by_precision,
            diagonal,
            slopes - (by_precision / diagonal) @ sources_by_parameters,
            precision,
        )

    def log_curvature(self, x: Array, parameters: Array) -> float:
        """ln det of the observed information with the variances profiled; NaN unless positive."""
        hessian = self._problem.likelihood.derivatives(x, self._problem.data).hessian.dense(0)
        sign, value = np.linalg.slogdet(0.5 * hessian[np.ix_(parameters, parameters)])
        return float(value) if sign > 0 else np.nan


def adjustment(test: FittedHypothesis) -> float:
    """r* − r (Eqs. 14 and 23), or NaN where it does not exist.

    Nuisance parameters that rest on a bound in either fit count as fixed.
    """
    problem, ((index,), _), best, held, _ = test
    both, root = np.concatenate([best, held]), test.signed_root
    inside = (both > problem.task.lower) & (both < problem.task.upper)
    if not inside[0, index]:
        return np.nan
    nuisance = np.setdiff1d(np.flatnonzero(inside.all(axis=0)), [index])
    tangent = _Tangent(problem, best, np.concatenate([[index], nuisance]))
    top, there = tangent.at(best), tangent.at(held)
    numerator = there.reduced.copy()
    numerator[:, 0] = top.of_parameters - there.of_parameters
    numerator[:, 0] -= there.by_precision @ ((top.of_sources - there.of_sources) / there.diagonal)
    (upper_sign, upper), (lower_sign, lower) = map(np.linalg.slogdet, (numerator, top.reduced))
    ratios = there.diagonal * there.precision / (top.diagonal * top.precision)
    if not upper_sign * lower_sign * np.prod(np.sign(ratios)) * root > 0.0:
        return np.nan
    curvature = tangent.log_curvature(best, np.append(nuisance, index))
    curvature -= tangent.log_curvature(held, nuisance)
    log_q = upper - lower + np.log(np.abs(ratios)).sum() + 0.5 * curvature
    return float((log_q - np.log(abs(root))) / root)


class RStar:
    """r* along a profile. Where it does not exist the plain root is used, with a warning."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._index, self._undefined = profile, int(profile.tested[0]), set[float]()
        self._fitted = float(profile.best.x[0, self._index])
        if self._fitted in profile.problem.bounds(self._index):
            name = profile.problem.names[self._index]
            raise InputError(
                f"r* needs a best fit inside the bounds, but '{name}' rests at {self._fitted:g}. "
                f"Widen them with --bounds {name}=LOW,HIGH, or use the default correction."
            )

    def _test(self, value: float) -> FittedHypothesis:
        return self._profile.fitted(self._profile.hypothesis(value))

    def _at(self, value: float) -> float:
        """It is positive below the best fit."""
        if np.isinf(root := (test := self._test(value)).signed_root):
            return root
        if abs(root) >= NEAR_BEST_FIT:
            shift = adjustment(test)
        else:
            step = 2.0 * NEAR_BEST_FIT * Bartlett(test.problem, test.best).resolution(self._index)
            sides, shift = self._fitted + np.array([-step, step]), np.nan
            if np.isfinite(step) and all(np.isfinite(self._test(side).statistic) for side in sides):
                shift = np.interp(value, sides, [adjustment(self._test(side)) for side in sides])
        if not np.isfinite(shift):
            self._undefined.add(value)
            return root
        return root + float(shift)

    def at(self, values: Sequence[float], notices: Notices) -> list[float]:
        """r* at the values that a result rests on."""
        roots = list(map(self._at, values))
        for value in sorted(self._undefined.intersection(values))[:1]:
            notices.add(
                "undefined-correction",
                f"r* does not exist at {value:g}, so the result there is uncorrected. This happens "
                "far outside the expansion, or with degenerate parameters. "
                f"Use toys: {notices.toys}.",
            )
        return roots

    def interval(self, cl: float, notices: Notices) -> ConfidenceSet:
        sigmas, fitted = float(np.sqrt(chi2_quantile(cl))), self._fitted
        if abs(self._at(fitted)) >= sigmas:
            raise InputError(
                f"r* is {self._at(fitted):.2f} at the best fit itself, too large a correction for "
                "an interval at this level. Use --calctype auto."
            )
        pieces = confidence_set(
            self._profile, lambda v: np.copysign(1.0, fitted - v) * self._at(v) - sigmas, sigmas
        )
        self.at([end for piece in pieces for end in piece if end in self._undefined], notices)
        return pieces
