"""A combination with measurements left out, or with expected values in place of the measured."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.combinations.combination import Combination, aliases_of, measurements_of
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import index_of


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


def _prediction(combination: Combination, poi: str | None, value: float) -> list[float]:
    """The other parameters have their initial values, which for a polynomial are zero."""
    data, degree = measurements_of(combination), combination.to_dict().get("degree", 0)
    x = np.arange(len(data.names), dtype=float) if data.x is None else data.x
    powers = [f"c{power}" for power in range(int(degree) + 1)] if degree else ["mu"]
    names = tuple(combination._parameters or powers)
    parameters = [combination._parameters.get(name, 0.0) for name in names]
    parameters[index_of(poi, names) if poi else 0] = value
    if combination._mean is None:
        return list(np.polynomial.polynomial.polyval(x, parameters))
    return list(np.broadcast_to(combination._mean(x, *parameters), x.shape))


def as_analysed(combination: Combination, blinding: Blinding, poi: str | None) -> Combination:
    if not blinding:
        return combination
    if blinding.blind:
        raise InputError(
            "A combination has no channels to blind. Leave measurements out with --mask, or "
            "replace them all with --asimov."
        )
    spec, names = combination.to_dict(), measurements_of(combination).names
    if blinding.asimov is not None:
        values = _prediction(combination, poi, blinding.asimov)
        for entry, value in zip(spec["measurements"], values, strict=True):
            entry["value"] = value
    if combination._mean:  # its default places must not close up
        for place, entry in enumerate(spec["measurements"]):
            entry.setdefault("x", place)
    _keep(spec, names, blinding.masked(names, "measurement", aliases_of(combination)))
    return combination._with(spec)
