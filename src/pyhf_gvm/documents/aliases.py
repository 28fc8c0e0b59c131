"""Other names for the parameters of a workspace: those that HistFactory gives them in ROOT."""

from __future__ import annotations

from collections.abc import Mapping

from pyhf_gvm.documents.structure import INTERPOLATED, Parameter


def usual_aliases(name: str, parameter: Parameter) -> list[str]:
    """One for each component, or none."""
    if parameter.in_one_bin:
        return []
    if parameter.bins:
        is_statistical = "staterror" in parameter.types and name.startswith("staterror_")
        stem = name.replace("staterror_", "stat_", 1) if is_statistical else name
        return [f"gamma_{stem}_bin_{index}" for index in range(parameter.size)]
    if "lumi" in parameter.types:
        return ["Lumi"]
    return [f"alpha_{name}"] if parameter.types & INTERPOLATED else []


def aliases_in(parameters: Mapping[str, Parameter]) -> dict[str, tuple[str, int | None]]:
    """For each alias, its parameter and any bin. Those that a measurement states come first."""
    found: dict[str, tuple[str, int | None]] = {}
    for name, parameter in sorted(parameters.items(), key=lambda entry: not entry[1].aliases):
        for index, alias in enumerate(parameter.aliases or usual_aliases(name, parameter)):
            if alias not in parameters:
                found.setdefault(
                    alias, (name, index if parameter.bins and not parameter.in_one_bin else None)
                )
    return found


def full_name(name: str, index: int | None) -> str:
    return name if index is None else f"{name}[{index}]"
