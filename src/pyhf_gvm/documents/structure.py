"""The parameters of a HistFactory specification."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError

Spec = dict[str, Any]

INTERPOLATED = frozenset({"normsys", "histosys"})
BIN_CONSTRAINED = frozenset({"staterror", "shapesys"})
UNCONSTRAINED = frozenset({"normfactor", "shapefactor"})
ADDITIVE = frozenset({"linear", "parabolic"})  # interpolations that add to a factor
STOCK = INTERPOLATED | BIN_CONSTRAINED | UNCONSTRAINED | {"lumi"}


@dataclass
class Parameter:
    """All modifiers of one name. A parameter of formulas alone is a normfactor without any."""

    types: set[str] = field(default_factory=set)
    modifiers: list[Spec] = field(default_factory=list)
    bins: dict[str, int] = field(default_factory=dict)  # by channel, for per-bin types
    constraint: str | None = None  # if a measurement states one
    aliases: tuple[str, ...] = ()  # likewise
    is_two_sided: bool = False

    @property
    def constrained(self) -> bool:
        if self.constraint:
            return self.constraint != "none"
        return self.types.isdisjoint(UNCONSTRAINED)

    @property
    def in_one_bin(self) -> bool:
        return self.per_bin and any("bin" in modifier for modifier in self.modifiers)

    @property
    def is_poisson(self) -> bool:
        return self.constraint == "poisson" if self.constraint else "shapesys" in self.types

    @property
    def per_bin(self) -> bool:
        return not self.types.isdisjoint(BIN_CONSTRAINED)

    @property
    def size(self) -> int:
        bins = self.bins.values()
        return sum(bins) if "staterror" in self.types else max(bins, default=1)


def samples(spec: Spec) -> Iterator[tuple[str, Spec]]:
    """Every sample, with the name of its channel."""
    return ((c["name"], sample) for c in spec["channels"] for sample in c["samples"])


def place_of(channel: str, sample: str, modifier: str | None = None) -> str:
    place = f"channel '{channel}', sample '{sample}'"
    return place if modifier is None else f"{place}, modifier '{modifier}'"


def configs_of(spec: Spec) -> list[Spec]:
    """What holds the settings: a model itself, or each measurement of a workspace."""
    return [spec, *(measurement["config"] for measurement in spec.get("measurements", []))]


def settings_of(spec: Spec) -> list[Spec]:
    return [entry for config in configs_of(spec) for entry in config.get("parameters", [])]


def pois_of(config: Spec) -> list[str]:
    """The parameter of interest of a measurement, or else those of its list."""
    return [config["poi"]] if config.get("poi") else list(config.get("pois", ()))


def set_pois(config: Spec, names: Iterable[str]) -> None:
    """One is pyhf's ``poi``. Several need the list ``pois``, which pyhf lacks."""
    names = list(dict.fromkeys(names))
    config.pop("pois", None)
    config |= {"poi": "", "pois": names} if names[1:] else {"poi": "".join(names)}


def is_formula(modifier: Spec) -> bool:
    return "formula" in modifier and modifier["type"] == "normfactor"


def is_per_bin_formula(modifier: Spec) -> bool:
    return is_formula(modifier) and not isinstance(modifier["formula"], str)


def texts_of(formula: Spec) -> list[str]:
    """One for the whole sample, or one for each bin."""
    return formula["formula"] if is_per_bin_formula(formula) else [formula["formula"]]


def has_parts(modifier: Spec) -> bool:
    """Whether it is a histosys that states its odd and even part, and no templates."""
    return modifier["type"] == "histosys" and "odd" in (modifier.get("data") or ())


def names_used_by(modifier: Spec) -> list[str]:
    if not is_formula(modifier):
        return [modifier["name"]]
    return list(
        dict.fromkeys(own for text in texts_of(modifier) for own in formulas.names_in(text))
    )


def parameters_of(spec: Spec) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    in_formulas: list[str] = []
    for channel, sample in samples(spec):
        for modifier in sample["modifiers"]:
            name, kind = modifier["name"], modifier["type"]
            if is_formula(modifier):
                in_formulas += names_used_by(modifier)
                continue
            parameter = found.get(name) or found.setdefault(name, Parameter())
            parameter.types.add(kind)
            parameter.modifiers.append(modifier)
            if kind in BIN_CONSTRAINED or kind == "shapefactor":
                parameter.bins[channel] = 1 if "bin" in modifier else len(sample["data"])
    for name in in_formulas:
        found.setdefault(name, Parameter({"normfactor"}))
    for entry in settings_of(spec):
        if (own := found.get(entry["name"])) and own.types <= STOCK:
            own.constraint = own.constraint or entry.get("constraint")
            own.is_two_sided |= "sigmas_below" in entry
            own.aliases = own.aliases or tuple(entry.get("aliases", ()))
    return found


def refuse_duplicates(names: Iterable[str], kind: str, place: str = "") -> None:
    for name, count in Counter(names).items():
        if count > 1:
            where = f"{place}: " if place else ""
            raise InputError(f"{where}the {kind} '{name}' appears twice. Rename or remove one.")
