"""A card's shapes in a RooWorkspace: RooDataHist, RooHistPdf and RooParametricHist."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.interpolations import shift_as_a_formula
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.formats.roofit import data
from pyhf_gvm.formats.roofit.functions import Functions, joined
from pyhf_gvm.formats.roofit.objects import Stored, damaged
from pyhf_gvm.formats.roofit.variables import checked_axis, finite, value_of
from pyhf_gvm.formats.roofit.workspaces import RooWorkspace, not_read
from pyhf_gvm.numerics.arrays import Array

HISTOGRAM, PDF, PARAMETRIC = "RooDataHist", "RooHistPdf", "RooParametricHist"


class StoredShape(NamedTuple):
    stored: Stored
    norm: Stored | None  # the object called as this one, with _norm at the end

    @property
    def kind(self) -> str:
        return self.stored.kind

    def template(self) -> data.Template:
        """Of a RooParametricHist, the values of its bins as the file has them."""
        if self.kind not in (HISTOGRAM, PDF, PARAMETRIC):
            raise not_read(self.stored)
        if self.kind != PARAMETRIC:
            return (data.template_of if self.kind == HISTOGRAM else data.template_in)(self.stored)
        stored, numbers = self.stored, Functions(lambda own: f"({value_of(own)!r})")
        axis = checked_axis(stored.one("x").name, stored.numbers("bins"), stored)
        values = np.array(
            [formulas.parse(numbers.text(own)).number for own in stored.several("pars")]
        )
        if len(values) != len(axis.edges) - 1:
            raise damaged(f"{stored} does not have a value for each of its bins")
        if stored.has("_coeffList") and stored.several("_coeffList"):
            raise not_read(stored, "morphed already, where the card's shape lines should do that")
        return data.Template((axis,), finite(values, stored))


def shape_in(workspace: RooWorkspace, name: str) -> StoredShape:
    """As in Combine, a data set comes before a pdf of the same name."""
    if not (stored := workspace.data.get(name) or workspace.by_name.get(name)):
        hint = suggestion(name, [*workspace.data, *workspace.by_name])
        raise InputError(f"the RooWorkspace has no '{name}'. {hint}")
    return StoredShape(stored, workspace.by_name.get(f"{name}_norm"))


def parametric_bins(
    shape: StoredShape, shifts: Sequence[tuple[str, Array, Array]], text: Callable[[Stored], str]
) -> tuple[list[str], str | None]:
    """The formula of each bin, and their sum if they must be divided by it.

    ``shifts`` are the name of each shape line, and its up and down shifts from the start. Without
    any, a ``_norm`` that is the sum of the bins cancels that division, and both are left out.
    """
    bins, norm = shape.stored.several("pars"), shape.norm
    texts = list(map(text, bins))
    is_their_sum = (
        norm and norm.kind == "RooAddition" and Counter(norm.several("_set")) == Counter(bins)
    )
    if is_their_sum and not shifts:
        return texts, None
    for index, value in enumerate(texts):
        terms = [
            shift_as_a_formula(name, float(up[index] - down[index]), float(up[index] + down[index]))
            for name, up, down in shifts
            if up[index] or down[index]
        ]
        first, others = (
            joined("+", [value, *terms[:1]]),
            (f"1+{own}/({value})" for own in terms[1:]),
        )
        texts[index] = joined("*", [first, *others])
    return texts, joined("+", texts)
