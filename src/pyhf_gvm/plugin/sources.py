"""The constraints of a pyhf model as arrays, arranged into sources."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_gvm.documents.epsilon import Assignment
from pyhf_gvm.errors import InputError
from pyhf_gvm.likelihood.constraints import Constraints, Dataset
from pyhf_gvm.numerics.arrays import Array


@dataclass(frozen=True)
class Sources:
    """``position`` is where each constrained parameter has its entry in pyhf's ``auxdata``."""

    constraints: Constraints
    epsilon: Array
    position: Array
    widthless: Array  # parameters that must stay fixed. Any width does for those, so theirs is 1.

    @classmethod
    def of(
        cls,
        config: Any,
        assignment: Assignment,
        below: Mapping[str, Any] | None = None,
        counts: Iterable[str] = (),
    ) -> Sources:
        """``below`` has the widths below the centre, of the Gaussians that have two.

        ``counts`` are the single parameters with a Poisson constraint.
        """
        names = config.par_names
        index: list[int] = []
        width: list[float] = []
        poisson: list[bool] = []
        epsilon: list[float] = []
        entries: dict[str, range] = {}
        for name in config.auxdata_order:
            paramset, where = config.param_set(name), config.par_slice(name)
            if paramset.pdf_type not in ("normal", "poisson"):
                raise InputError(
                    f"'{name}' has a {paramset.pdf_type} constraint, which pyhf ignores."
                )
            entries[name] = range(len(index), len(index) + paramset.n_parameters)
            index += range(where.start, where.stop)
            with np.errstate(divide="ignore"):
                width += paramset.width()
            poisson += [paramset.pdf_type == "poisson"] * paramset.n_parameters
            epsilon += assignment.values.get(name, [0.0] * paramset.n_parameters)

        groups, correlations = [], []
        for group in assignment.groups:
            members = np.array([entry for name in group.parameters for entry in entries[name]])
            # pyhf gives a bin without uncertainty a dummy constraint, which measures no variance.
            real = np.concatenate([_has_uncertainty(config.param_set(n)) for n in group.parameters])
            if real.any():
                matrix = np.eye(len(members)) if group.correlation is None else group.correlation
                groups.append((group.name, members[real]))
                correlations.append(matrix[np.ix_(real, real)])
        grouped = {int(entry) for _, members in groups for entry in members}
        singles = [entry for entry in range(len(index)) if entry not in grouped]
        position = np.concatenate([np.array(singles, int), *(members for _, members in groups)])
        widths, skew = np.array(width, float), np.ones(len(width))
        for name, own in (below or {}).items():
            skew[entries[name]] = widths[entries[name]] / own
        widths /= np.sqrt(skew)
        sigmas = widths.copy()
        for name in counts:
            own = config.param_set(name)
            sigmas[entries[name]] = np.sqrt(own.auxdata[0] or 1.0) / own.factors[0]
        usable = (widths > 0.0) & (widths < np.inf)
        constraints = Constraints(
            [*(names[index[entry]] for entry in singles), *(name for name, _ in groups)],
            np.array(index, int)[position],
            np.where(usable, widths, 1.0)[position],
            np.array(poisson, bool)[position],
            correlations,
            skew[position],
            np.where(usable, sigmas, 1.0)[position],
        )
        firsts = [*singles, *(members[0] for _, members in groups)]
        by_source = np.array([epsilon[entry] for entry in firsts], float)
        return cls(constraints, by_source, position, np.array(index, int)[~usable])

    def dataset(self, observed: Array, auxdata: Array) -> Dataset:
        """One experiment, with the nominal variances."""
        aux = auxdata[self.position]
        aux[self.constraints.poisson] /= self.constraints.rate
        return Dataset(
            observed[None], aux[None], np.ones((1, len(self.epsilon))), self.epsilon[None]
        )


def _has_uncertainty(paramset: Any) -> Array:
    if paramset.is_scalar:
        return np.array([True])
    return ~(np.array(paramset.suggested_fixed) & np.equal(paramset.width(), 1.0))
