"""The events in each bin: of a template, and of a data set in one channel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.objects import Stored, damaged
from pyhf_gvm.formats.roofit.variables import Axis, axis_of, finite, range_of, states_of
from pyhf_gvm.formats.roofit.workspaces import not_read
from pyhf_gvm.numerics.arrays import Array

_AT_THE_CENTRE = 1e-3  # of a bin's width: how far from it the entry of a binned data set may lie
_MOST_DIMENSIONS = 30  # of a RooDataHist. With two bins each, it would be past the limit on size


class Template(NamedTuple):
    axes: tuple[Axis, ...]
    contents: Array  # flat; the last axis runs fastest


def are_alike(first: Sequence[Axis], second: Sequence[Axis]) -> bool:
    return len(first) == len(second) and all(map(Axis.is_like, first, second))


def described(axes: Sequence[Axis]) -> str:
    return " times ".join(map(str, axes))


def volumes(axes: Sequence[Axis]) -> Array:
    return np.ravel(reduce(np.multiply.outer, [np.diff(axis.edges) for axis in axes]))


def _weights(histogram: Stored, shape: Sequence[int]) -> Array:
    weights = finite(histogram.numbers("_wgt"), histogram)
    if not shape or len(weights) != math.prod(shape):
        raise damaged(f"{histogram} does not have the bins of its axes")
    return weights


def _dimensions(histogram: Stored) -> list[Stored]:
    if len(found := histogram.several("_vars")) > _MOST_DIMENSIONS:
        raise InputError(f"{histogram} has over {_MOST_DIMENSIONS} dimensions. Split it.")
    return found


def template_of(histogram: Stored) -> Template:
    """Of a RooDataHist."""
    axes = tuple(map(axis_of, _dimensions(histogram)))
    return Template(axes, _weights(histogram, [len(axis.edges) - 1 for axis in axes]))


def histogram_in(function: Stored) -> Stored:
    """The RooDataHist of a RooHistFunc or a RooHistPdf, which must be constant within each bin."""
    if function.kind not in ("RooHistFunc", "RooHistPdf"):
        raise not_read(function, "in the place of a histogram")
    if function.number("_intOrder") or function.number("_cdfBoundaries"):
        raise not_read(function, "interpolated between its bins")
    return function.one("_dataHist")


def template_in(function: Stored) -> Template:
    """The same, with the axes under the names of the model's observables."""
    axes, contents = template_of(histogram_in(function))
    observables = function.several("_depList" if function.has("_depList") else "_pdfObsList")
    own = function.several("_histObsList") if function.has("_histObsList") else observables
    in_the_model, found = (
        {one.name: other for one, other in zip(own, observables, strict=False)},
        [],
    )
    for axis in axes:
        if (observable := in_the_model.get(axis.name)) is None:
            raise damaged(f"{function} lacks the observable '{axis.name}' of its histogram")
        low, high = range_of(observable)
        if (
            gap := max(abs(low - axis.edges[0]), abs(high - axis.edges[-1]))
        ) and gap > axis.tolerance:
            raise InputError(
                f"{function} has {axis}, but '{observable.name}' has the range "
                f"{[low, high]}. Give them one range."
            )
        found.append(axis._replace(name=observable.name))
    return Template(tuple(found), contents)


class _Entries(NamedTuple):
    """Of a data set. A category's column has indices, and ``states`` has those of its labels."""

    columns: dict[str, Array]
    weights: Array
    states: dict[str, dict[str, int]]


def _of_a_histogram(histogram: Stored) -> _Entries:
    places, states = {}, {}
    for own in _dimensions(histogram):
        if own.is_a("RooAbsCategory"):
            states[own.name] = states_of(own)
            places[own.name] = np.array(list(states[own.name].values()))
        else:
            edges = axis_of(own).edges
            places[own.name] = 0.5 * (edges[1:] + edges[:-1])
    weights = _weights(histogram, list(map(len, places.values())))
    grids = map(np.ravel, np.meshgrid(*places.values(), indexing="ij"))
    return _Entries(dict(zip(places, grids, strict=True)), weights, states)


def _of_a_store(store: Stored, data: Stored) -> _Entries:
    if store.kind != "RooVectorDataStore":
        raise InputError(
            f"{data} keeps its entries in a {store.kind}, which is not read. In ROOT, call "
            "convertToVectorStore() on it, and save the workspace again."
        )
    reals = [*store.several("_realStoreList"), *store.several("_realfStoreList")]
    columns, states = {own.one("_nativeReal").name: own.numbers("_vec") for own in reals}, {}
    for own in store.several("_catStoreList"):
        category = own.one("_cat")
        columns[category.name], states[category.name] = own.numbers("_vec"), states_of(category)
    if len(lengths := set(map(len, columns.values()))) != 1:
        raise damaged(f"the columns of {data} have different lengths")
    weight = store.one("_wgtVar").name if store.has("_wgtVar") else None
    if weight is not None and weight not in columns:
        raise damaged(f"{data} lacks the column of its weights")
    weights = np.ones(lengths.pop()) if weight is None else finite(columns[weight], data)
    return _Entries(columns, weights, states)


class Data:
    """A RooDataSet or a RooDataHist, for all channels."""

    def __init__(self, stored: Stored) -> None:
        self._stored, self._store = stored, stored.one("_dstore")
        self._whole: _Entries | None = None

    def _linked(self, label: str | None) -> _Entries | None:
        """Data that were linked from those of each channel keep a store for each."""
        index = states_of(self._store.one("_indexCat")).get(label or "")
        store = self._store.mapping("_dataMap", int, Stored).get(index)
        parts = self._stored.mapping("_ownedComponents", str, Stored)
        if (part := parts.get(label or "")) and part.is_a("RooDataHist"):
            return _of_a_histogram(part)
        return _of_a_store(store, self._stored) if store else None

    def _entries(self, category: str | None, label: str | None) -> _Entries | None:
        if self._store.kind == "RooCompositeDataStore":
            return self._linked(label)
        if self._whole is None:
            is_binned = self._stored.is_a("RooDataHist")
            self._whole = (
                _of_a_histogram(self._stored)
                if is_binned
                else _of_a_store(self._store, self._stored)
            )
        columns, weights, states = self._whole
        if category is None:
            return self._whole
        if category not in states:
            raise InputError(f"{self._stored} has no category '{category}'. Choose other --data.")
        rows = columns[category] == states[category].get(label or "", np.nan)
        return _Entries({name: own[rows] for name, own in columns.items()}, weights[rows], {})

    def counts(self, axes: Sequence[Axis], category: str | None, label: str | None) -> Array | None:
        """In the channel of that ``label``; None if the data have no entry for it."""
        entries, bins = self._entries(category, label), []
        if entries is None or not entries.weights.size:
            return None
        # A histogram of all channels has empty cells for the observables of the others.
        filled = entries.weights != 0.0
        for axis in axes:
            if axis.name not in entries.columns:
                raise InputError(f"{self._stored} has no '{axis.name}'. Choose other --data.")
            x, edges = entries.columns[axis.name][filled], axis.edges
            bins.append(own := np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2))
            offsets = (x - edges[own]) / np.diff(edges)[own] - 0.5
            if not (np.abs(offsets) < _AT_THE_CENTRE).all():
                raise not_read(self._stored, f"unbinned data, or not in the {axis}")
        shape = [len(axis.edges) - 1 for axis in axes]
        places = np.ravel_multi_index(tuple(bins), shape)
        return np.bincount(places, entries.weights[filled], math.prod(shape)).astype(float)
