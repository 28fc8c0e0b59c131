"""The same binned problem with other values of ε."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_gvm.documents.structure import BIN_CONSTRAINED
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.stand_ins import renewed
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.plugin.model import default_bounded, spec_of, table_of


class BinnedVariations:
    """``usual`` are the sources that the rule ``*`` reaches, and any that have ε already.

    ``bounded`` names the parameters whose bounds the caller has set.
    """

    keeps_parameters = True

    def __init__(self, problem: Problem, model: Any, bounded: Collection[str]) -> None:
        self._problem, constraints = problem, problem.likelihood.constraints
        epsilon, live = problem.data.epsilon[0], np.flatnonzero(problem.live_sources)
        self._source = {constraints.names[source]: source for source in live}
        self.epsilon = {name: float(epsilon[source]) for name, source in self._source.items()}
        per_bin = {name for name, kind in table_of(model).modifiers if kind in BIN_CONSTRAINED}
        names = np.array(problem.names)[constraints.index]
        scalar = np.isin(names, list(problem.sets.keys() - per_bin))
        usual = (constraints.by_source(1 * scalar) > 0) | (epsilon > 0)
        self.usual = [name for name, source in self._source.items() if usual[source]]
        # Default bounds that were not lifted follow ε, as they would in a model built with it.
        automatic = set(default_bounded(spec_of(model), table_of(model))) - set(bounded)
        bound, index = gvm.widened_bound(epsilon[constraints.source]), constraints.index
        self._widening = np.isin(names, list(automatic))
        if problem.default_bounds is not None:
            self._widening &= np.isnan(problem.default_bounds.ends[1, index])
        self._widening &= np.isclose(problem.task.upper[0, index], bound)
        self._widening &= np.isclose(problem.task.lower[0, index], -bound)

    def problem(self, values: Mapping[str, float]) -> Problem:
        """Blinded channels are predicted anew, as the fit to the others depends on ε."""
        problem, constraints = self._problem, self._problem.likelihood.constraints
        epsilon, lower, upper = (a.copy() for a in (problem.data.epsilon, *problem.task[1:]))
        epsilon[0, [self._source[name] for name in values]] = list(values.values())
        bound = gvm.widened_bound(epsilon[0, constraints.source])[self._widening]
        index = constraints.index[self._widening]
        lower[0, index], upper[0, index] = -bound, bound
        task = Task(problem.data._replace(epsilon=epsilon), lower, upper)
        return renewed(replace(problem, task=task, start=task.clip(problem.start)))

    def gaussian(self) -> Problem:
        problem = self.problem(dict.fromkeys(self.epsilon, 0.0))
        return problem.with_data(problem.data.gaussian())
