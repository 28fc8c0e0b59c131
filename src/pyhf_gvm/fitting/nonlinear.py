"""The parameters in which the yields are not linear, with the scales on which they act."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.dependence import Dependence
from pyhf_gvm.numerics.arrays import Array, take

# A step is sought by factors of at most 16, so ten tries cover any choice of units up to 10¹².
_LARGEST_FACTOR, _MOST_TRIES = 16.0, 10
# A bin has changed beyond what the data or a systematic could hide once it has moved by twice its
# content and this many standard deviations.
_FAR_BEYOND_THE_NOISE = 5.0
_NOTICEABLE_TURN = 0.05  # in σ: half of what "auto" lets an analytic answer be off
# In resolutions: a step that gives a vertex a slope, and changes no yield by more than 0.03σ.
_OFF_A_VERTEX = 0.03
_RESOLVED_SHARE = 0.03  # of its span: the resolution of a parameter whose effect is never 1σ
# A systematic is one-sided if the bins in which both variations go the same way have this share of
# its squared effect. Any asymmetric shape has a few such bins, where it changes its sign.
_ONE_SIDED_SHARE = 0.01


class Nonlinear(NamedTuple):
    """Each field has one entry for each such parameter."""

    parameter: Array
    dependence: Array
    resolution: Array  # the step that alone changes the yields by one standard deviation
    span: Array  # the step that alone makes some yield far larger than the data
    # A row of the root of the yields' second derivatives, in spans. It shows the directions in
    # which the quadratic terms of several parameters cancel.
    bend: Array

    def floating_in(self, task: Task) -> Nonlinear:
        """Those that can give these fits several minima. One factor of a product cannot."""
        if not self.parameter.size:
            return self
        found = take(self, (task.lower < task.upper)[:, self.parameter].any(axis=0))
        return ALL_LINEAR if found.dependence.tolist() == [Dependence.PRODUCT] else found

    @property
    def curved(self) -> Nonlinear:
        """Those in which the yields are not linear even with all others fixed."""
        return take(self, self.dependence > Dependence.PRODUCT) if self.parameter.size else self

    def beside(self, task: Task, x: Array) -> Array:
        """A point very near ``x`` at which the yields have a slope, even if ``x`` is a vertex."""
        curved, moved = self.curved, x.copy()
        # Unequal steps, as equal ones would follow a symmetry of the model.
        step = _OFF_A_VERTEX * curved.resolution / np.sqrt(1.0 + np.arange(len(curved.parameter)))
        is_blocked = (task.upper - x)[:, curved.parameter] < step
        moved[:, curved.parameter] += np.where(is_blocked, -step, step)
        return moved

    def resolution_of(self, index: int) -> float:
        """Infinite unless the yields are curved in that parameter."""
        curved = self.curved
        found = dict(zip(curved.parameter.tolist(), curved.resolution.tolist(), strict=True))
        return found.get(index, np.inf)


ALL_LINEAR = Nonlinear(
    np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, 0))
)


def noise_of_the_bins(likelihood: Likelihood, expected: Array, observed: Array) -> Array:
    """A standard deviation by which to judge a change of each bin. An empty one has one event."""
    return np.sqrt(likelihood.noise.variance(np.maximum(np.maximum(expected, observed), 1.0)))


def turns_round(likelihood: Likelihood, task: Task, x: Array, index: int, values: Array) -> bool:
    """Whether some yields both rise and fall as one parameter of ``x`` runs through the values."""
    points = np.repeat(x, len(values), axis=0)
    points[:, index] = values
    expected = likelihood.response.expected(task.clip(points))
    noise = noise_of_the_bins(likelihood, likelihood.response.expected(x), task.data.observed)
    changes = np.nan_to_num(np.diff(expected, axis=0) / noise)
    rise, fall = (np.maximum(sign * changes, 0.0).sum(axis=0) for sign in (1.0, -1.0))
    return bool(np.linalg.norm(np.minimum(rise, fall)) > _NOTICEABLE_TURN)


def _steps_for(
    likelihood: Likelihood, x: Array, parameters: Array, change: Array, widths: Array, norm: float
) -> Array:
    """For each parameter the step that changes the bins by about ``change``; NaN if none does."""
    here, count = likelihood.response.expected(x), len(parameters)
    steps, found = np.minimum(np.maximum(np.abs(x[0, parameters]), 1.0), widths), np.nan * widths
    for _ in range(_MOST_TRIES):
        moved = np.repeat(x, 2 * count, axis=0)
        moved[np.arange(2 * count), np.tile(parameters, 2)] += np.concatenate([steps, -steps])
        sizes = np.linalg.norm((likelihood.response.expected(moved) - here) / change, norm, axis=1)
        size = np.nan_to_num(np.fmax(sizes[:count], sizes[count:]), nan=np.inf)
        found = np.where(size >= 0.5, steps, found)
        if (((size >= 0.5) | (steps == widths)) & (size <= 2.0)).all():
            break
        # This power converges both where the change is linear in the step and where it is a square.
        factor = np.clip(size ** (-2.0 / 3.0), 1.0 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        steps = np.minimum(steps * factor, widths)
    return found


def _root_of_the_bends(likelihood: Likelihood, x: Array, steps: Array, far: Array) -> Array:
    """Of the yields' second differences along the rows of ``steps``, summed over the bins."""

    def total(moves: Array) -> Array:
        return (likelihood.response.expected(x + moves) / far).sum(axis=1)

    single, here = total(steps), total(0.0 * x)
    bends = np.array([total(steps + step) for step in steps]) - single - single[:, None] + here
    values, vectors = np.linalg.eigh(np.where(np.isfinite(bends), bends, 0.0))
    return vectors * np.sqrt(np.abs(values))


def _of_a_large_model(likelihood: Likelihood, task: Task, x: Array, dependence: Array) -> Array:
    """The ``dependence`` without the parameters that are not worth many starts in a large model.

    Those are the free systematics, such as a mass, whose two variations go opposite ways; and the
    factors of products, if none of them can be negative.
    """
    response, found = likelihood.response, dependence.copy()
    tried = np.flatnonzero(response.interpolated & (found > 0) & (found != Dependence.QUADRATIC))
    if tried.size:
        moves = response.excursions(x, tried, np.tile([-1.0, 0.0, 1.0], (1, len(tried), 1)))
        changes = moves.changes(np.zeros(len(tried), int), np.arange(len(tried)))
        noise = noise_of_the_bins(likelihood, moves.here, task.data.observed)
        down, nominal, up = (changes / noise).swapaxes(0, 1)
        products = (up - nominal) * (down - nominal)
        is_monotonic = products.clip(min=0.0).sum(1) <= _ONE_SIDED_SHARE * np.abs(products).sum(1)
        found[tried[is_monotonic]] = Dependence.LINEAR
    keeps_its_signs = (task.lower[0, found > 0] >= 0.0).all()
    return 0 * found if keeps_its_signs and found.max() <= Dependence.PRODUCT else found


def nonlinear_parameters(likelihood: Likelihood, task: Task, start: Array) -> Nonlinear:
    """For a task of one row. Their scales are measured at the initial values."""
    dependence = likelihood.dependence(start, task.lower[0] < task.upper[0])
    if dependence.any() and likelihood.response.is_large:
        dependence = _of_a_large_model(likelihood, task, start, dependence)
    if not dependence.any():
        return ALL_LINEAR
    parameters, observed = np.flatnonzero(dependence), task.data.observed
    widths = (task.upper - task.lower)[0, parameters]
    expected = likelihood.response.expected(start)
    noise = noise_of_the_bins(likelihood, expected, observed)
    far = 2.0 * np.maximum(np.abs(expected), np.abs(observed)) + _FAR_BEYOND_THE_NOISE * noise
    span = _steps_for(likelihood, start, parameters, far, widths, np.inf)
    own_size = np.where(
        widths < 1e20, widths, np.pi * np.maximum(np.abs(start[0, parameters]), 1.0)
    )
    span = np.where(np.isnan(span), own_size, span)
    resolution = _steps_for(likelihood, start, parameters, noise, span, 2.0)
    resolution = np.where(np.isnan(resolution), _RESOLVED_SHARE * span, resolution)
    is_quadratic = dependence[parameters] == Dependence.QUADRATIC
    bend = np.zeros((len(parameters), is_quadratic.sum()))
    if is_quadratic.sum() > 1:
        steps = span[is_quadratic, None] * (parameters[is_quadratic, None] == np.arange(start.size))
        bend[is_quadratic] = _root_of_the_bends(likelihood, start, steps, far)
    return Nonlinear(parameters, dependence[parameters], resolution, span, bend)
