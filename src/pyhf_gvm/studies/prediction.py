"""The yield of each sample in each bin, before and after the fit, with uncertainties.

As in cabinetry and TRExFitter, each parameter is moved up and down by its uncertainty. Half the
difference of the yields is its effect, and the effects are added with their correlations.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyhf_gvm.calibration.run import Run
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.fit import correlation_matrix, covariance_at, note_undetermined, standard_errors
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.samples import Samples
from pyhf_gvm.results import ChannelYields, Prediction, SampleYields, YieldsResult

_AT_ONCE = 256  # parameters, to bound the memory


def _effects(samples: Samples, x: Array, errors: Array, varied: Array) -> sparse.csc_array:
    """(varied parameters, cells)."""
    parts = [sparse.csc_array((0, len(samples.bin)))]
    for first in range(0, len(varied), _AT_ONCE):
        steps = errors * (varied[first : first + _AT_ONCE, None] == np.arange(x.size))
        middle, up, down = (samples.yields(point) for point in (x, x + steps, x - steps))
        # Beyond the edge of a user's function, the other side alone gives the effect.
        up = np.where(np.isfinite(up), up, 2 * middle - down)
        down = np.where(np.isfinite(down), down, 2 * middle - up)
        parts.append(sparse.csc_array(0.5 * (up - down)))
    return sparse.vstack(parts, format="csc")


def _predictions(
    problem: Problem, samples: Samples, x: Array, errors: Array, varied: Array, correlations: Array
) -> dict[str, Prediction]:
    yields, effects = samples.yields(x)[0], _effects(samples, x, errors, varied)
    totals = problem.likelihood.response.expected(x)[0]

    def described(name: str, values: Array, shifts: Array) -> SampleYields:
        shifts = np.column_stack([shifts, shifts.sum(axis=1)])
        variances = np.einsum("pb,pb->b", shifts, correlations @ shifts)
        *bins, whole = np.sqrt(np.maximum(variances, 0.0)).tolist()
        return SampleYields(name, tuple(values.tolist()), tuple(bins), float(values.sum()), whole)

    found = {}
    for channel, bins in problem.channels.items():
        cells = samples.cells[channel]
        shifts = {name: effects[:, where].toarray() for name, where in cells.items()}
        found[channel] = Prediction(
            tuple(described(name, yields[where], shifts[name]) for name, where in cells.items()),
            described("total", totals[bins], np.sum(list(shifts.values()), axis=0)),
        )
    return found


def _before(problem: Problem, samples: Samples) -> dict[str, Prediction]:
    constraints, x = problem.likelihood.constraints, problem.nominal()
    errors, correlations = np.zeros(x.size), np.eye(len(constraints.index))
    errors[constraints.index] = constraints.width
    for group in constraints.groups:
        correlations[group.members, group.members] = group.correlation
    errors *= problem.floating
    return _predictions(problem, samples, x, errors, constraints.index, correlations)


def yields(run: Run, samples: Samples) -> YieldsResult:
    problem = run.problem
    best = Profile(problem).best
    run.notices.inspect(problem, best, expansion=False)
    covariance = covariance_at(problem, best.x)
    note_undetermined(run, covariance)
    varied, errors = np.flatnonzero(problem.floating), standard_errors(problem, covariance)
    if covariance.undetermined.any():
        # Along a flat direction the yields do not change, so small steps are taken, and scaled up.
        errors = 1e-3 * np.minimum(np.sqrt(covariance.variances), 1.0)
        matrix = covariance.block(varied, varied) / np.outer(errors[varied], errors[varied])
    else:
        matrix = correlation_matrix(covariance, varied)
    before = _before(problem, samples)
    after = _predictions(problem, samples, best.x, errors, varied, matrix)
    replaced = problem.expected_data.channels if problem.expected_data else ()
    counts = problem.data.observed[0]
    channels = tuple(
        ChannelYields(
            name, tuple(counts[bins].tolist()), name in replaced, before[name], after[name]
        )
        for name, bins in problem.channels.items()
    )
    return YieldsResult(channels=channels, **run.common(method=problem.optimizer))
