"""A combination with measurements left out, or with expected values in place of the measured."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyhf_gvm.combinations.combination import Combination, aliases_of, measurements_of
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError


def _keep(spec: Spec, names: tuple[str, ...], masked: list[str]) -> None:
    kept = [index for index, name in enumerate(names) if name not in masked]
    spec["measurements"] = [spec["measurements"][i] | {"name": names[i]} for i in kept]
    for entry in [spec, *spec.get("sources", [])]:
        for key in entry.keys() & {"covariance", "correlation", "shifts", "epsilon"}:
            value = entry[key]
            if isinstance(value, dict):
                entry[key] = [value.get(names[index], 0.0) for index in kept]
            elif isinstance(value, list):
                entry[key] = np.array(value)[np.ix_(*[kept] * np.ndim(value))].tolist()


def initial_values(combination: Combination) -> list[float]:
    """Of the parameters of its mean, which come first. Those of a polynomial are zero."""
    degree = int(combination._spec.get("degree", 0))
    return list(combination._parameters.values()) or [0.0] * (degree + 1)


def _prediction(combination: Combination, values: Mapping[int, float]) -> list[float]:
    data, parameters = measurements_of(combination), initial_values(combination)
    x = np.arange(len(data.names), dtype=float) if data.x is None else data.x
    if max(values) >= len(parameters):
        raise InputError(
            "For a combination, --asimov sets what is measured. Leave out its sources."
        )
    parameters = [values.get(index, value) for index, value in enumerate(parameters)]
    if combination._mean is None:
        return list(np.polynomial.polynomial.polyval(x, parameters))
    return list(np.broadcast_to(combination._mean(x, *parameters), x.shape))


def as_analysed(
    combination: Combination, blinding: Blinding, values: Mapping[int, float]
) -> Combination:
    """``values`` are those of ``asimov``, by the indices of their parameters."""
    if not blinding:
        return combination
    if blinding.blind:
        raise InputError(
            "A combination has no channels to blind. Leave measurements out with --mask, or "
            "replace them all with --asimov."
        )
    spec, names = combination.to_dict(), measurements_of(combination).names
    if values:
        predicted = _prediction(combination, values)
        for entry, value in zip(spec["measurements"], predicted, strict=True):
            entry["value"] = value
    if combination._mean:  # its default places must not close up
        for place, entry in enumerate(spec["measurements"]):
            entry.setdefault("x", place)
    _keep(spec, names, blinding.masked(names, "measurement", aliases_of(combination)))
    return combination._with(spec)
