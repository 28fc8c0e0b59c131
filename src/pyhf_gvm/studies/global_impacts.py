"""Global impacts: how the best fit moves when one auxiliary value moves by its nominal σ.

They are those of arXiv:2307.04007. Under a logarithmic term, the fit to the shifted value finds
the variance of that source anew.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_gvm.errors import FitError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import minimise
from pyhf_gvm.fitting.quantities import as_formulas, values_at
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import Uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.workers import Workers

_SIDES = np.array([-1.0, 1.0])
_SMALL_MOVE = 1e-4  # in σ: far below the curvature of any term, and far above rounding


class GlobalImpacts(NamedTuple):
    shifts: Array  # (sources, quantities, the two sides); NaN where a fit failed
    refitted: list[int]  # the sources whose shifts are not the linear ones


def _linear(problem: Problem, found: Uncertainties, names: Sequence[str]) -> Array:
    """(sources, quantities). One of several parameters moves in the direction that raises most."""
    constraints, x, data = problem.likelihood.constraints, found.best.x, problem.data
    slopes = as_formulas(problem, names).gradients(x)[0]
    inputs = np.flatnonzero(slopes.any(axis=0))
    across = slopes[:, inputs] @ found.covariance.block(inputs, constraints.index)

    def shifts(moves: Array) -> Array:
        """What each constrained parameter passes on, if the auxiliary values move by so many σ."""
        moved = data._replace(aux=data.aux + _SMALL_MOVE * moves * constraints.sigma)
        pull = constraints.slopes(x, data)[0] - constraints.slopes(x, moved)[0]
        return np.asarray(0.5 * across * pull / _SMALL_MOVE)

    linear = constraints.by_source(shifts(np.ones(len(constraints.index))))
    for group in constraints.groups:
        moves = np.eye(len(constraints.index))[group.members]
        each = np.column_stack([shifts(move).sum(axis=1) for move in moves])
        linear[:, group.source] = np.sqrt(((each @ group.correlation) * each).sum(axis=1))
    return np.asarray(linear.T)


def _refitted(shared: tuple[Problem, Array, Sequence[str]], source: int) -> Array:
    (problem, x, names), shifts = shared, []
    constraints = problem.likelihood.constraints
    for side in _SIDES:
        aux = problem.data.aux.copy()
        aux[0, source] += side * constraints.sigma[source]
        aux[0, constraints.poisson] = np.maximum(aux[0, constraints.poisson], 0.0)
        moved = problem.with_data(problem.data._replace(aux=aux), x)
        try:
            fit = minimise(moved, moved.task, x).x
            shifts.append((values_at(problem, names, fit) - values_at(problem, names, x))[0])
        except FitError:
            shifts.append(np.full(len(names), np.nan))
    return np.column_stack(shifts)


def global_impacts(
    run: Run, found: Uncertainties, names: Sequence[str], wanted: Array, refits: int
) -> GlobalImpacts:
    """On those quantities. Of the ``wanted`` sources of one parameter, the leading are refitted."""
    problem, constraints = run.problem, run.problem.likelihood.constraints
    linear = _linear(problem, found, names)
    relative = np.nan_to_num(np.abs(linear) / np.linalg.norm(linear, axis=0)).max(axis=1)
    order = np.argsort(-relative[: constraints.singles], kind="stable")
    leading, shifts = order[wanted[order]][:refits].tolist(), linear[..., None] * _SIDES
    with (
        Workers((problem, found.best.x, names), run.settings.parallelism) as workers,
        progress(len(leading), "source") as bar,
    ):
        for source, own in workers.map(_refitted, leading):
            shifts[source] = own
            bar.update()
    if failed := [constraints.names[i] for i in leading if np.isnan(shifts[i]).any()]:
        message = f"A fit for the global impact of {listing(failed)} failed, and is left empty."
        run.notices.add("failed", message)
    return GlobalImpacts(shifts, leading)
