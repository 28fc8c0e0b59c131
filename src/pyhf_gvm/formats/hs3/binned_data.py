"""The counts of a channel, in the order of its bins. No message quotes one: it may be blinded."""

from __future__ import annotations

import math

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.formats.hs3.nodes import Node, is_number
from pyhf_gvm.numerics.arrays import Array


def edges_of(node: Node) -> dict[str, Array]:
    """By the name of each axis. The last one runs fastest through the bins."""
    found = {}
    for name, axis in node.by_name("axes", "axis").items():
        if "edges" in axis:
            found[name] = np.array(axis.numbers("edges"), float)
        elif (bins := axis.number("nbins")) % 1 == 0 and 0 < bins <= size_limits.BINS:
            found[name] = np.linspace(axis.number("min"), axis.number("max"), int(bins) + 1)
        if name not in found or len(found[name]) < 2 or (np.diff(found[name]) <= 0.0).any():
            raise axis.fault("needs at least one bin, and rising edges. Correct it.")
    return found


def shape_of(edges: dict[str, Array]) -> list[int]:
    return [len(own) - 1 for own in edges.values()]


def _binned(data: Node, edges: dict[str, Array], bins: int) -> list[float]:
    contents, own = data.numbers("contents", bins), edges_of(data)
    if not (own and edges):
        return contents
    for name, wanted in edges.items():
        tolerance = 1e-6 * np.ptp(wanted)
        if own[name].shape != wanted.shape or not np.allclose(own[name], wanted, 0.0, tolerance):
            raise data.fault(f"has other bins in '{name}' than its distribution. Give it the same.")
    order = [list(own).index(name) for name in edges]
    return np.reshape(contents, shape_of(own)).transpose(order).ravel().tolist()


def _filled(data: Node, edges: dict[str, Array], names: list[str]) -> list[float]:
    """ROOT writes histograms of several dimensions as weighted entries."""
    entries = data.entries("entries")
    if not edges or not all(
        isinstance(own, list) and len(own) == len(names) and all(map(is_number, own))
        for own in entries
    ):
        raise data.fault("each entry needs a number for each axis of the distribution. Correct it.")
    weights = data.numbers("weights", len(entries)) if entries and "weights" in data else None
    points = np.array(entries, float).reshape(-1, len(names))[:, list(map(names.index, edges))]
    for column, (name, own) in zip(points.T, edges.items(), strict=True):
        if ((column < own[0]) | (column > own[-1])).any():
            raise data.fault(f"has an entry outside the bins of '{name}'. Remove it.")
    return np.histogramdd(points, list(edges.values()), weights=weights)[0].ravel().tolist()


def counts(data: Node, distribution: Node, bins: int) -> list[float]:
    edges, names, kind = (
        edges_of(distribution),
        list(data.by_name("axes", "axis")),
        data.text("type"),
    )
    if edges and math.prod(shape_of(edges)) != bins:
        raise distribution.fault(
            f"its axes do not have the {bins} bins of its samples. Correct it."
        )
    if edges and (names or kind == "unbinned") and set(names) != set(edges):
        raise data.fault(
            f"has other axes than {distribution.place}, with which it is paired. List the data "
            "of the likelihood in the order of its distributions."
        )
    if kind not in ("binned", "unbinned"):
        raise data.fault(f"is of the type '{kind}'. Only binned and unbinned data can be read.")
    return _binned(data, edges, bins) if kind == "binned" else _filled(data, edges, names)
