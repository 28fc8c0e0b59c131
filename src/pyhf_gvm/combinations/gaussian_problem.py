"""From checked measurements to a problem."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents.measurements import Measurements, Source
from pyhf_gvm.documents.structure import refuse_duplicates
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.constraints import Constraints, Dataset
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.gaussian import Curve, NormalNoise, Polynomial, ShiftedMean
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import Notice

# Eigenvalues of a correlation matrix below this are zero.
_RANK = 1e-9


class _Block(NamedTuple):
    """Independent unit parameters with one variance, and their shifts of all measurements."""

    name: str
    shifts: Array
    epsilon: float


def _root(source: Source, notices: list[Notice]) -> Array:
    """L with L Lᵀ = ρ and as many columns as its rank, repairing ρ if it has ε."""
    correlation = source.correlation
    if not (correlation - np.eye(len(correlation))).any():
        return correlation
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > _RANK][:, ::-1]
    root = root * np.where(root[np.abs(root).argmax(axis=0), np.arange(root.shape[1])] < 0, -1, 1)
    if values[0] < -_RANK and source.epsilon.any():
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        message = (
            f"The correlation matrix of '{source.name}' is not positive semi-definite (an "
            f"eigenvalue is {values[0]:.2g}). Its negative eigenvalues were set to zero and its "
            f"diagonal rescaled, which changed no entry by more than "
            f"{np.abs(root @ root.T - correlation).max():.2g}."
        )
        notices.append(Notice("repaired-correlation", message))
    return root


def _blocks(
    data: Measurements, explicit: Collection[str], notices: list[Notice]
) -> tuple[list[_Block], Array]:
    """The sources that become parameters, and the covariance of everything else, as given."""
    blocks, known = [], data.covariance.copy()
    for source in (source for source in data.sources if source.shifted.size):
        where, epsilon = np.ix_(source.shifted, source.shifted), source.epsilon[source.shifted]
        given = source.correlation * np.outer(source.shifts, source.shifts)
        if source.asymmetry > 1e-9:
            message = (
                f"The correlation matrix of '{source.name}' is not symmetric: two mirror entries "
                f"differ by {source.asymmetry:.2g}. Their mean was used, as the effect is "
                "negligible."
            )
            notices.append(Notice("asymmetric-correlation", message))
        if not epsilon.any() and source.name not in explicit:
            known[where] += given
            continue
        root = source.shifts[:, None] * _root(source, notices)
        if not epsilon.any() and np.linalg.eigvalsh(source.correlation)[0] < -_RANK:
            known[where] += given - root @ root.T
        shifts = np.zeros((len(known), root.shape[1]))
        shifts[source.shifted] = root
        if source.independent:
            names = [f"{source.name}[{data.names[index]}]" for index in source.shifted]
            blocks += [
                _Block(*entry) for entry in zip(names, shifts.T[:, :, None], epsilon, strict=True)
            ]
        else:
            blocks.append(_Block(source.name, shifts, epsilon[0]))
    return sorted(blocks, key=lambda block: block.shifts.shape[1] > 1), known


def _noise(data: Measurements, known: Array, shifts: Array) -> tuple[NormalNoise, Array, Array]:
    """The noise, the rotation that makes the measurements independent, and their total errors."""
    total = known + shifts @ shifts.T
    errors = np.sqrt(np.diag(total))
    if not errors.all():
        name = data.names[int(errors.argmin())]
        raise InputError(f"measurement '{name}' has no error. Give it 'stat', 'syst' or a source.")
    variances, vectors = np.linalg.eigh(known / np.outer(errors, errors))
    if variances[0] < -1e-12 or np.linalg.eigvalsh(total / np.outer(errors, errors))[0] < 1e-14:
        raise InputError(
            "the covariance of the measurements is not positive definite: correlations contradict "
            "each other, or leave a difference of measurements without any error. Check the "
            "matrices, or add the statistical errors."
        )
    rotation = vectors.T / errors
    uncertain = ((rotation @ shifts) ** 2).sum(axis=1)
    return NormalNoise(variances, uncertain, 2.0 * float(np.log(errors).sum())), rotation, errors


def _curve_scale(curve: Curve, start: Array, errors: Array) -> Array:
    """For each parameter, about the step that moves the curve by one error, or its own size."""
    try:
        here = curve(start)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"mean(x, *parameters) must return one value for each x: {error}"
        ) from error
    if not np.isfinite(here).all():
        raise InputError("The mean is not finite at the initial parameters. Choose others.")
    scale = np.where(start != 0.0, np.abs(start), 1.0)
    for index in range(len(start)):
        for _ in range(4):
            step = 1e-3 * scale[index] * (np.arange(len(start)) == index)
            change = np.abs((curve(start + step) - here) / errors).max() * 1e3
            if np.isfinite(change) and change > 0.0:
                scale[index] = min(scale[index] / change, abs(start[index]) or np.inf)
    return scale


def gaussian_problem(
    data: Measurements,
    degree: int,
    function: Callable[..., Array] | None,
    initial: Mapping[str, float],
    explicit: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
    averages: Mapping[str, Collection[str]] | None = None,
) -> Problem:
    """Sources without ε go into the covariance, as in BLUE, unless they are named ``explicit``.

    With ``averages``, each of those names is the value of its own measurements.
    """
    notices: list[Notice] = []
    blocks, known = _blocks(data, explicit, notices)
    shifts = np.concatenate(
        [np.zeros((len(known), 0)), *(block.shifts for block in blocks)], axis=1
    )
    noise, rotation, errors = _noise(data, known, shifts)
    centre = float(np.median(data.values))
    x = np.arange(len(known), dtype=float) if data.x is None else data.x
    mean: Polynomial | Curve
    if averages:
        design = np.array([np.isin(data.names, list(own)) for own in averages.values()], float).T
        mean, names = Polynomial(design, centre, len(averages)), list(averages)
        start = scale = np.full(len(names), centre)
    elif function is None:
        mean = Polynomial(np.vander(x, degree + 1, increasing=True), centre)
        names = [f"c{power}" for power in range(degree + 1)] if degree else ["mu"]
        start = scale = centre * (np.arange(degree + 1) == 0)
    else:
        mean, names, start = (
            Curve(function, x, centre),
            list(initial),
            np.array([*initial.values()], float),
        )
        scale = _curve_scale(mean, start, errors)

    # The source of a row called 'mu', as in a table of lepton channels, goes by the row's number.
    number_of = {name: alias for alias, name in (aliases or {}).items() if name in names}
    blocks = [block._replace(name=number_of.get(block.name, block.name)) for block in blocks]
    refuse_duplicates([*names, *(block.name for block in blocks)], "name", "parameters and sources")
    sets = {name: slice(index, index + 1) for index, name in enumerate(names)}
    for block in blocks:
        size = block.shifts.shape[1]
        sets[block.name] = slice(len(names), len(names) + size)
        names += [f"{block.name}[{index}]" for index in range(size)] if size > 1 else [block.name]
    count = shifts.shape[1]
    constraints = Constraints(
        [block.name for block in blocks],
        len(start) + np.arange(count),
        np.ones(count),
        np.zeros(count, bool),
        [np.eye(block.shifts.shape[1]) for block in blocks if block.shifts.shape[1] > 1],
    )
    epsilon = np.array([[block.epsilon for block in blocks]], float)
    dataset = Dataset(
        (rotation @ (data.values - centre))[None],
        np.zeros((1, count)),
        np.ones_like(epsilon),
        epsilon,
    )
    unbounded = np.full((1, len(names)), np.inf)
    return Problem(
        likelihood=Likelihood(ShiftedMean(mean, scale, shifts, rotation), noise, constraints),
        task=Task(dataset, -unbounded, unbounded),
        start=np.append(start, np.zeros(count))[None],
        names=tuple(names),
        sets=sets,
        pois=(names[0],),
        notices=tuple(notices),
        aliases={alias: name for alias, name in (aliases or {}).items() if name not in number_of},
    )
