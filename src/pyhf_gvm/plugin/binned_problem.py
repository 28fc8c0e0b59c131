"""From pyhf's arguments (data, model, settings) to a problem, checked once."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.model_checks import check_observations
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.starts import possible_start
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.binned_variations import BinnedVariations
from pyhf_gvm.plugin.default_bounds import lifted
from pyhf_gvm.plugin.engine import engine_of
from pyhf_gvm.plugin.expected_data import blinded
from pyhf_gvm.plugin.model import spec_of, table_of
from pyhf_gvm.plugin.model_cells import clipping_of
from pyhf_gvm.plugin.refusals import MissingObservation, raised_as
from pyhf_gvm.results import Notice


def _checked_data(data: Any, model: pyhf.Model, blinding: Blinding) -> Array:
    config = table_of(model)
    try:
        values = np.array(data, dtype=float)
    except (TypeError, ValueError):
        raise InputError("data must be a list of numbers, as from workspace.data(model).") from None
    if values.shape != (config.nmaindata + config.nauxdata,):
        raise InputError(
            f"data has the shape {values.shape}, but the model has {config.nmaindata} bins and "
            f"{config.nauxdata} auxiliary values. Use workspace.data(model)."
        )
    for channel in blinding.hidden(config.channels):
        values[config.channel_slices[channel]] = 0.0
    if blinding.asimov and not blinding.blind:
        values[config.nmaindata :] = config.auxdata
    if not np.isfinite(values).all():
        raise InputError(f"data[{np.isfinite(values).argmin()}] is not finite. Correct it.")
    for channel, bins in config.channel_slices.items():
        if (counts := values[bins]).min() < 0:
            raise InputError(
                f"channel '{channel}', bin {counts.argmin()} has {counts.min():g} events. Counts "
                "cannot be negative."
            )
    return values


def _data_of(workspace: pyhf.Workspace, model: pyhf.Model, blinding: Blinding) -> list[float]:
    """As ``workspace.data(model)``, but the channels that are not looked at need no counts."""
    table = table_of(model)
    bins, hidden = table.channel_nbins, blinding.hidden(table.channels)
    with raised_as(MissingObservation):
        check_observations(workspace, {name: n for name, n in bins.items() if name not in hidden})
    counts = workspace.observations | {name: [0.0] * bins[name] for name in hidden}
    return [*(n for name in table.channels for n in counts[name]), *table.auxdata]


def _of_interest(model: pyhf.Model, names: tuple[str, ...]) -> tuple[str, ...]:
    """The one that pyhf knows of, or else those of the measurement's list."""
    index = table_of(model).poi_index
    if index is not None:
        return (names[index],)
    # One that is missing may come with a patch, as a signal does.
    return tuple(name for name in spec_of(model).get("pois", ()) if name in names)


def as_built(
    data: Any, model: pyhf.Model, blinding: Blinding | None = None, lifts_all_bounds: bool = True
) -> tuple[Problem, Array]:
    """The problem with the model's own settings, and which parameters the model fixes.

    The counts that the ``blinding`` hides are zero in it.
    """
    if not isinstance(model, pyhf.Model):
        raise InputError(
            f"Expected a model, not {type(model).__name__}. Give (data, model), with model = "
            "workspace.model() and data = workspace.data(model); or a Workspace or a "
            "Combination alone."
        )
    config, engine = table_of(model), engine_of(model)
    blinding = blinding or Blinding()
    if isinstance(data, pyhf.Workspace):
        data = _data_of(data, model, blinding)
    values = _checked_data(data, model, blinding)
    dataset = engine.sources.dataset(values[: config.nmaindata], values[config.nmaindata :])
    if (dataset.aux[0, engine.sources.constraints.poisson] < 0).any():
        raise InputError(
            "The auxiliary data of a Poisson constraint, as of a shapesys, "
            "are counts. They cannot be negative."
        )
    entries = config.par_map
    paramsets = [entry["paramset"] for entry in entries.values()]
    start = np.array([[value for p in paramsets for value in p.suggested_init]], float)
    stated = np.array(
        [end for p in paramsets for pair in p.suggested_bounds for end in pair], float
    )
    bounds, default_bounds = lifted(model, stated.reshape(-1, 2).T, lifts_all_bounds)
    problem = Problem(
        likelihood=engine.likelihood.for_one_problem(),
        task=Task(dataset, bounds[:1], bounds[1:]),
        start=start,
        names=engine.names,
        sets={name: entry["slice"] for name, entry in entries.items()},
        pois=_of_interest(model, engine.names),
        groups=spec_of(model).get("groups", {}),
        optimizer="newton" if engine.sparse else "minuit",
        aliases=engine.aliases,
        default_bounds=default_bounds,
        competing=tuple(index for index in engine.competing if index != config.poi_index),
        channels={name: config.channel_slices[name] for name in config.channels},
        notices=getattr(model, "warnings", ()),
    )
    return problem, np.array([fixed for p in paramsets for fixed in p.suggested_fixed], bool)


def ready_to_fit(problem: Problem, model: pyhf.Model) -> Problem:
    for index in engine_of(model).sources.widthless:
        if problem.floating[index]:
            raise InputError(
                f"'{problem.names[index]}' has a width of zero, so it cannot float. Fix it."
            )
    return possible_start(problem)


def clips_samples(model: pyhf.Model) -> bool:
    return clipping_of(model).cell > -np.inf


def _with_a_note_on_clipping(problem: Problem, model: pyhf.Model) -> Problem:
    if problem.poi is None or problem.bounds(problem.poi)[0] >= 0.0 or not clips_samples(model):
        return problem
    notice = Notice(
        "clipped-signal",
        f"'{problem.names[problem.poi]}' may go negative, but clipping stops each sample at zero "
        "after its factors, so the likelihood does not see a negative signal. Bound it at 0, or "
        "drop --clip-samples.",
    )
    return replace(problem, notices=(*problem.notices, notice))


def binned_problem(
    data: Any,
    model: pyhf.Model,
    configure: Callable[[Problem, Array], Problem],
    blinding: Blinding,
    gaussian: bool,
    bounded: Callable[[Problem], Collection[str]],
    lifts_all_bounds: bool,
) -> Problem:
    """``configure`` applies the caller's settings, and ``bounded`` says whose bounds those set."""
    plain, fixed = as_built(data, model, blinding, lifts_all_bounds)
    problem = configure(plain, fixed.copy())
    if gaussian:
        problem = BinnedVariations(problem, model, bounded(problem)).gaussian()
    if blinding:
        bounds = np.concatenate(plain.task[1:]).T
        problem = blinded(problem, plain.configured(plain.start[0], bounds, fixed), model, blinding)
    return _with_a_note_on_clipping(ready_to_fit(problem, model), model)
