"""The yield of each sample in each bin, before and after the fit, with uncertainties.

Before the fit, each parameter is moved up and down by its width, as in cabinetry and TRExFitter,
and half the difference of the yields is its effect. After the fit, the effects are derivatives.
Those of strongly correlated parameters must cancel, which differences over ±1σ fail to do.

Channels can be left out of the fit, and predicted from it: that is the background-only fit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.masking import unused_parameters, without_channels
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.starts import possible_start
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import noted_uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.samples import Samples
from pyhf_gvm.results import ChannelYields, Prediction, SampleYields, YieldsResult

_AT_ONCE = 256  # parameters, to bound the memory
_SMALL_STEP = 1e-4  # of a parameter's uncertainty, for its derivative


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
    errors[constraints.index] = constraints.sigma
    for group in constraints.groups:
        correlations[group.members, group.members] = group.correlation
    errors *= problem.floating
    return _predictions(problem, samples, x, errors, constraints.index, correlations)


def _after(run: Run, fitted: Problem, samples: Samples) -> dict[str, Prediction]:
    """In all channels of the run, from the fit to those of ``fitted``."""
    covariance, *_, best = noted_uncertainties(run.notices, fitted, Profile(fitted).best)
    varied = np.flatnonzero(fitted.floating)
    # Along a flat direction the uncertainty is huge, and the yields do not change.
    steps = _SMALL_STEP * np.minimum(np.sqrt(covariance.variances), np.abs(best.x[0]) + 1.0)
    matrix = covariance.block(varied, varied) / np.outer(steps[varied], steps[varied])
    return _predictions(run.problem, samples, best.x, steps, varied, matrix)


def _left_out(problem: Problem, control_regions: Sequence[str]) -> list[str]:
    """Blinded channels, whose stand-in would confirm itself; or all but the control regions."""
    is_blind = problem.stand_in and problem.stand_in.nominal is None
    blinded = list(problem.expected_data.channels) if problem.expected_data and is_blind else []
    if not control_regions:
        return blinded
    fitted = select_all(control_regions, problem.channels, "channel")
    if both := [name for name in fitted if name in blinded]:
        raise InputError(f"The control region {listing(both)} is blinded. Narrow one pattern.")
    return [name for name in problem.channels if name not in fitted]


def _to_predict_from(run: Run, left_out: list[str], values: dict[int, float]) -> Problem:
    """With the signal held, unless it is fixed already. The constraints of all channels stay."""
    problem = run.problem
    for index in (index for index in values if problem.floating[index]):
        problem = problem.with_bounds(index, values[index], values[index])
    unknown = unused_parameters(problem, left_out) & problem.free
    if unknown.any():
        run.notices.add(
            "undetermined",
            f"No fitted channel has {listing(problem.names[i] for i in np.flatnonzero(unknown))}, "
            "so it keeps its initial value, and the bands leave out its uncertainty.",
        )
    if len(left_out) == len(problem.channels):
        return problem
    return possible_start(without_channels(problem, left_out, unknown))


def yields(run: Run, samples: Samples, control_regions: Sequence[str]) -> YieldsResult:
    problem, expected = run.problem, run.problem.expected_data
    left_out, fitted, held = _left_out(problem, control_regions), problem, None
    if left_out or control_regions:
        signals, stand_in = problem.parameters_of_interest(), problem.stand_in
        values = (
            stand_in.values if stand_in and not control_regions else dict.fromkeys(signals, 0.0)
        )
        fitted = _to_predict_from(run, left_out, values)
        held = fitted.bounds(signals[0])[0] if signals else None
    before, has_a_fit = _before(problem, samples), len(left_out) < len(problem.channels)
    after = _after(run, fitted, samples) if has_a_fit else _before(fitted, samples)
    channels = tuple(
        ChannelYields(
            name=name,
            data=tuple(problem.data.observed[0, bins].tolist()),
            expected=bool(expected and name in expected.channels),
            prefit=before[name],
            postfit=after[name],
            predicted=name in left_out,
        )
        for name, bins in problem.channels.items()
    )
    common = run.common(method=problem.optimizer)
    return YieldsResult(channels=channels, signal_strength=held, **common)
