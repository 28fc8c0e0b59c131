"""Quantities, such as a total or a ratio, that take the places of as many free parameters.

Each replaced parameter, a *pivot*, follows from the quantities and the other parameters. A sum, a
product, a ratio and a fraction are solved for it in closed form, as are their roots and logarithms.
Any other formula takes Newton's method. A pivot has no bounds here. ``fitting/replaced_bounds.py``
brings a fit back within them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pyhf_gvm.likelihood.dependence import Dependence, dependence_by_trial
from pyhf_gvm.likelihood.derived import Derived, DerivedAtPoints
from pyhf_gvm.likelihood.reparametrised import Reparametrised
from pyhf_gvm.likelihood.response import Response
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.solving import solved_for
from pyhf_gvm.numerics.terms import Term

_INDEPENDENT = 1e-8  # the least angle between the gradients of quantities, far above rounding
_MOST_STEPS = 80  # towards the vertex of a parabola, each step of Newton only halves the distance
_STALLED = 1e-4  # of a Newton step. If one so short comes no nearer, there is no solution
_SOLVED = 1e-11  # what is left of a quantity, as a share of its size and its uncertainty


def pivots_for(quantities: Derived, x: Array, widths: Array) -> Array | None:
    """The parameters that carry most of the quantities' uncertainties, one for each.

    ``widths`` are zero for those that must stay. Without enough others the result is None.
    """
    effects = quantities.gradients(x)[0] * widths
    if not (np.isfinite(effects).all() and effects.any(axis=1).all()):
        return None
    effects /= np.abs(effects).max(axis=1)[:, None]
    triangle, order = linalg.qr(effects, mode="r", pivoting=True)
    if (np.abs(np.diag(triangle)) > _INDEPENDENT).sum() < len(quantities):
        return None
    # Elimination tells which pivot belongs to which quantity.
    chosen = order[: len(quantities)]
    return np.asarray(chosen[linalg.lu(effects[:, chosen].T)[0].argmax(axis=0)])


@dataclass(eq=False)
class Replacement:
    """The ``quantities`` stand at the indices ``pivots`` of the parameters of the ``model``.

    ``bounds`` are the model's lower and upper ones of all parameters, ``fitted`` is its best fit,
    and ``widths`` are the uncertainties of the parameters that may be pivots.
    """

    model: Response
    quantities: Derived
    pivots: Array
    bounds: Array
    fitted: Array
    widths: Array
    _others: dict[bytes, Response | None] = field(default_factory=dict, init=False)

    def response(self) -> Response:
        """The model as a function of the quantities and of its remaining parameters."""
        return (self.solutions and self.model.in_quantities(self)) or Reparametrised(self)

    def response_for(self, kept: Array, floating: Array) -> Response | None:
        """The same for the marked quantities only, with pivots among the ``floating`` parameters.

        It is None if too few of those are left.
        """
        if not kept.any():
            return self.model
        if (key := kept.tobytes() + floating.tobytes()) not in self._others:
            terms, widths = self.quantities.terms(), self.widths * floating
            quantities = Derived.of_numbered([terms[i] for i in np.flatnonzero(kept)])
            pivots, self._others[key] = pivots_for(quantities, self.fitted, widths), None
            if pivots is not None:
                other = replace(self, quantities=quantities, pivots=pivots, widths=widths)
                self._others[key] = other.response()
        return self._others[key]

    @cached_property
    def solutions(self) -> Derived | None:
        """The pivots as formulas of the new parameters; None if one has no closed form."""
        solved: dict[str, Term] = {}
        for pivot, term in zip(map(str, self.pivots), self.quantities.terms(), strict=True):
            solution = solved_for(pivot, term.substituted(solved), Term.parameter(f"new {pivot}"))
            if solution is None:
                return None
            solved = {name: own.substituted({pivot: solution}) for name, own in solved.items()}
            solved[pivot] = solution
        places = {f"new {pivot}": Term.parameter(pivot) for pivot in solved}
        return Derived.of_numbered([term.substituted(places) for term in solved.values()])

    def with_quantities(self, x: Array) -> Array:
        """Points of the model, with the quantities in the places of the pivots."""
        y = x.copy()
        y[:, self.pivots] = DerivedAtPoints(self.quantities, x).values.T
        return y

    def in_the_model(self, y: Array) -> Array:
        """The way back. The pivots are NaN where no point of the model has those quantities."""
        if not self.solutions:
            return self._by_newton(y)
        x = y.copy()
        x[:, self.pivots] = DerivedAtPoints(self.solutions, y).values.T
        return x

    def _by_newton(self, y: Array) -> Array:
        """From the best fit. A step that does not come nearer is tried again, but shorter."""
        pivots, wanted, x = self.pivots, y[:, self.pivots], y.copy()
        x[:, pivots], length = self.fitted[0, pivots], np.ones((len(y), 1))
        scale = np.abs(self.quantities.gradients(self.fitted)[0]) @ self.widths + np.abs(wanted)

        missing, rows = wanted - self.with_quantities(x)[:, pivots], np.arange(len(y))
        left = np.abs(missing / scale).max(axis=1)
        for _ in range(_MOST_STEPS):
            if not (rows := rows[(left[rows] > _SOLVED) & (length[rows, 0] > _STALLED)]).size:
                break
            slopes, trial = self.quantities.gradients(x[rows])[:, :, pivots], x[rows]
            inverse = np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0))
            trial[:, pivots] += length[rows] * (inverse @ missing[rows, :, None])[:, :, 0]
            rest = wanted[rows] - self.with_quantities(trial)[:, pivots]
            distance = np.abs(rest / scale[rows]).max(axis=1)
            nearer = rows[is_nearer := distance < left[rows]]
            x[nearer], missing[nearer], left[nearer] = (
                a[is_nearer] for a in (trial, rest, distance)
            )
            length[rows] = np.where(
                is_nearer[:, None], np.minimum(2.0 * length[rows], 1.0), 0.25 * length[rows]
            )
        x[:, pivots] = np.where(left[:, None] <= _SOLVED, x[:, pivots], np.nan)
        return x

    def dependence(self, y: Array, free: Array, constrained: Array) -> Array:
        """The model's own, and that of the pivots on the other parameters.

        A free fit has the model's minima, however a quantity bends. So only held ones count.
        """
        is_pivot = np.isin(np.arange(len(free)), self.pivots)
        of_the_model = self.model.dependence(self.in_the_model(y), free | is_pivot, constrained)
        others = free & ~is_pivot & np.isin(np.arange(len(free)), self.quantities.inputs)
        size = np.where(self.widths > 0.0, self.widths, np.maximum(np.abs(y[0]), 1.0))
        bends = dependence_by_trial(lambda z: self.in_the_model(z)[:, self.pivots], y, size, others)
        # Where the model bends in a pivot, it does so in all that the pivot follows.
        bends[others] += of_the_model[self.pivots].max()
        return np.minimum(np.maximum(of_the_model, bends), Dependence.GENERAL)
