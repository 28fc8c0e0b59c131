"""The checks of a HistFactory specification that a schema cannot make."""

from __future__ import annotations

import shlex
from collections import Counter
from contextlib import suppress
from typing import Any

from pyhf_gvm.documents import formulas, size_limits
from pyhf_gvm.documents.bin_lists import is_histogram
from pyhf_gvm.documents.structure import (
    ADDITIVE,
    BIN_CONSTRAINED,
    INTERPOLATED,
    STOCK,
    Parameter,
    Spec,
    is_formula,
    is_per_bin_formula,
    names_used_by,
    parameters_of,
    place_of,
    refuse_duplicates,
    samples,
    settings_of,
    texts_of,
)
from pyhf_gvm.errors import InputError, blaming, listing, suggestion

_PER_COMPONENT = (
    "inits",
    "bounds",
    "auxdata",
    "sigmas",
    "sigmas_below",
    "factors",
    "fixed",
    "aliases",
)


def check_model(spec: Spec, poi: str | None) -> dict[str, Parameter]:
    """Refuse a model that pyhf would misread or fail on obscurely; return its parameters."""
    refuse_duplicates((channel["name"] for channel in spec["channels"]), "channel")
    for channel in spec["channels"]:
        names = [sample["name"] for sample in channel["samples"]]
        refuse_duplicates(names, "sample", f"channel '{channel['name']}'")
        for sample in channel["samples"]:
            _check_sample(channel["name"], sample, channel["samples"][0])
    parameters = parameters_of(spec)
    _check_size(spec, parameters)
    # A modifier of the user's own may bring parameters of any name.
    if poi and poi not in parameters and all(p.types <= STOCK for p in parameters.values()):
        free = [name for name, parameter in parameters.items() if "normfactor" in parameter.types]
        raise InputError(
            f"the parameter of interest '{poi}' is on no sample. If this is a background-only "
            "workspace, add a signal patch (-p FILE, or --patchset FILE)"
            + (f"; otherwise choose --poi from {listing(free)}." if free else ".")
        )
    for name, parameter in parameters.items():
        _check_parameter(spec, name, parameter)
    _check_settings(spec.get("parameters", []), parameters)
    _check_formulas(spec, parameters)
    return parameters


def _check_sample(channel: str, sample: Spec, first: Spec) -> None:
    bins, place = len(first["data"]), place_of(channel, sample["name"])
    if len(sample["data"]) != bins:
        raise InputError(
            f"{place}: has {len(sample['data'])} bins, but sample '{first['name']}' has {bins}. "
            "Give all samples of a channel the same bins."
        )
    # pyhf would keep one of two equal modifiers. One that states its interpolation is not pyhf's.
    unique = [m for m in sample["modifiers"] if m["type"] != "normsys" or "interpolation" not in m]
    refuse_duplicates((f"{m['type']}/{m['name']}" for m in unique), "modifier", place)
    for modifier in sample["modifiers"]:
        kind, data = modifier["type"], modifier.get("data")
        if len(modifier) > 3 and kind in STOCK:
            _check_new_keys(f"{place}, modifier '{modifier['name']}'", modifier, bins)
        if kind == "normsys":
            if min(data["lo"], data["hi"]) <= 0 and modifier.get("interpolation") not in ADDITIVE:
                raise InputError(
                    f"{place}, modifier '{modifier['name']}': lo is {data['lo']} and hi is "
                    f"{data['hi']}, but a normsys takes their logarithms. Use a small positive "
                    "factor such as 0.01, or a histosys."
                )
        elif kind == "histosys" or kind in BIN_CONSTRAINED:
            for values in data.values() if kind == "histosys" else [data]:
                if len(values) != bins and "bin" not in modifier:
                    raise InputError(
                        f"{place}, modifier '{modifier['name']}': has {len(values)} values for "
                        f"{bins} bins. Give one for each bin."
                    )
            if kind == "shapesys" and any(0 < error < 1e-100 for error in data):
                raise InputError(
                    f"{place}, modifier '{modifier['name']}': an error below 1e-100 cannot be "
                    "squared. Write 0 for no uncertainty."
                )


def _check_new_keys(place: str, modifier: Spec, bins: int) -> None:
    smooth = "log_polynomial" if modifier["type"] == "normsys" else "polynomial"
    if "width" in modifier and modifier.get("interpolation") != smooth:
        raise InputError(f"{place}: a 'width' needs the interpolation '{smooth}'. State it.")
    if "bin" not in modifier and modifier.keys() & {"additive", "unit"}:
        raise InputError(f"{place}: 'additive' and 'unit' need a 'bin'. State it.")
    if "unit" in modifier and modifier.get("additive"):
        raise InputError(f"{place}: what is 'additive' has no 'unit'. Remove one.")
    if "bin" in modifier and not (
        type(modifier["bin"]) is int and 0 <= modifier["bin"] < bins and len(modifier["data"]) == 1
    ):
        raise InputError(f"{place}: needs a 'bin' from 0 to {bins - 1}, and a single error.")


def check_size_first(document: Any) -> None:
    """Before the slower validation, which reports any other fault."""
    with suppress(LookupError, TypeError, AttributeError):
        _check_size(document, parameters_of(document))


def negative_yields(spec: Spec) -> str | None:
    """A message about the nominal yields that are below zero, if there are any."""
    found = [
        (min(sample["data"]), f"{sample['name']} in {channel}")
        for channel, sample in samples(spec)
        if min(sample["data"]) < 0
    ]
    if not found:
        return None
    return (
        f"The nominal yield of {listing(name for _, name in sorted(found))} is negative in a bin, "
        f"down to {min(found)[0]:.3g}. It is used as it is, as in pyhf. If it comes from negative "
        "weights, not from interference, merge bins or use --clip-samples."
    )


def _check_size(spec: Spec, parameters: dict[str, Parameter]) -> None:
    count = sum(parameter.size for parameter in parameters.values())
    bins = sum(len(channel["samples"][0]["data"]) for channel in spec["channels"])
    has_floors = any("floor" in own for c in spec["channels"] for own in (c, *c["samples"]))
    # Earlier releases had no such limit for a model with a floor.
    size_limits.check_model(count, bins, 1 if has_floors else len(parameters))


def check_size_for_pyhf(spec: Spec, parameters: dict[str, Parameter]) -> None:
    """pyhf's own tables are dense. Our fits do without them."""
    bins = sum(len(channel["samples"][0]["data"]) for channel in spec["channels"])
    cells = len(parameters) * len({sample["name"] for _, sample in samples(spec)}) * bins
    if cells > size_limits.DENSE_CELLS:
        raise InputError(
            f"pyhf's own tables would have {cells:,} modifiers × samples × bins; the limit is "
            f"{size_limits.DENSE_CELLS:,}. Use the functions of pyhf_gvm, or prune the model."
        )


def _check_parameter(spec: Spec, name: str, parameter: Parameter) -> None:
    problem = None
    if len(stock := parameter.types & STOCK) > 1 and stock != INTERPOLATED:
        problem = f"is used as {listing(sorted(parameter.types))}, which cannot share a parameter"
    elif parameter.in_one_bin:
        uses = {(own.get("bin"), own.get("additive", False)) for own in parameter.modifiers}
        if not parameter.constraint:
            raise InputError(
                f"modifier '{name}' has a 'bin', so it needs a 'constraint'. State one."
            )
        if len(uses) > 1 or len(parameter.bins) > 1:
            problem = "is used in different bins, or in different ways"
    elif (
        "shapesys" in parameter.types and len(parameter.modifiers) > 1 and not parameter.constraint
    ):
        problem = "is a shapesys on several samples, but each needs its own"
    elif "staterror" not in stock and len(set(parameter.bins.values())) > 1:
        problem = f"is a {min(stock)} on {listing(parameter.bins)}, which differ in their bins"
    elif "staterror" in parameter.types and "/" in name:
        problem = "is a staterror, whose name pyhf cuts at the '/'"
    elif "staterror" in parameter.types and len(parameter.bins) > 1:
        users = Counter(
            sample["name"]
            for _, sample in samples(spec)
            if any(modifier["name"] == name for modifier in sample["modifiers"])
        )
        if set(users.values()) != {len(parameter.bins)}:
            problem = f"is a staterror on different samples in {listing(parameter.bins)}"
    if problem:
        raise InputError(f"modifier '{name}' {problem}. Give them different names.")


def _check_settings(settings: list[Spec], parameters: dict[str, Parameter]) -> None:
    refuse_duplicates((entry["name"] for entry in settings), "parameter", "the measurement")
    by_name = {entry["name"]: entry for entry in settings if entry["name"] in parameters}
    if "lumi" in parameters and "lumi" in parameters["lumi"].types:
        missing = [
            k for k in ("auxdata", "sigmas", "inits", "bounds") if k not in by_name.get("lumi", {})
        ]
        if missing:
            raise InputError(
                f"parameter 'lumi': {listing(missing)} missing from the measurement. Add them."
            )
    for name, entry in by_name.items():
        place, parameter = f"parameter '{name}' of the measurement", parameters[name]
        stock = parameter.types <= STOCK
        if (
            stock
            and "sigmas_below" in entry
            and not (
                entry.get("constraint") == "gaussian"
                and parameter.size == 1
                and min(entry["sigmas_below"]) > 0
            )
        ):
            raise InputError(
                f"{place}: 'sigmas_below' must be positive, for one Gaussian 'constraint'."
            )
        if stock and "constraint" in entry:
            _check_constraint(place, entry, parameter)
        for key in _PER_COMPONENT:
            if stock and isinstance(entry.get(key), list) and len(entry[key]) != parameter.size:
                raise InputError(
                    f"{place}: '{key}' has {len(entry[key])} entries. Give {parameter.size}."
                )
        for bounds in entry.get("bounds", []):
            if len(bounds) != 2 or bounds[0] > bounds[1]:
                raise InputError(f"{place}: the bounds {bounds} must be [low, high].")
        for key in ("sigmas", "factors"):
            held = entry.get("fixed") or all(b[0] == b[1] for b in entry.get("bounds", [[0, 1]]))
            if min(entry.get(key, [1])) < 0 or (min(entry.get(key, [1])) == 0 and not held):
                raise InputError(
                    f"{place}: '{key}' must be positive. It may be 0 if 'fixed' is set."
                )


def _check_constraint(place: str, entry: Spec, parameter: Parameter) -> None:
    kind = entry["constraint"]
    if "shapefactor" in parameter.types:
        raise InputError(f"{place}: a shapefactor has no constraint. Make it a shapesys.")
    keys = {"gaussian": ["auxdata", "sigmas"], "poisson": ["auxdata", "factors"], "none": []}[kind]
    if stray := sorted(entry.keys() & {"auxdata", "sigmas", "factors"} - set(keys)):
        raise InputError(f"{place}: the constraint '{kind}' has no {listing(stray)}. Remove it.")
    is_single = parameter.in_one_bin or not parameter.per_bin
    if is_single and (missing := [key for key in keys if key not in entry]):
        raise InputError(f"{place}: the constraint '{kind}' needs {listing(missing)}. Add it.")


def _check_per_bin_formula(sample: Spec, modifier: Spec) -> None:
    count, bins = len(modifier["formula"]), len(sample["data"])
    if count != bins:
        raise InputError(f"has {count} formulas for {bins} bins. Give one for each bin.")
    if any(own.get("additive") for own in sample["modifiers"]):
        raise InputError("a formula for each bin cannot go with 'additive' MC errors. Drop either.")


def check_histograms(given: Spec, copied: Spec) -> None:
    """A histogram stands for its contents, so one of yields is no error on those yields."""
    for (channel, sample), (_, copy) in zip(samples(given), samples(copied), strict=True):
        for modifier, own in zip(sample["modifiers"], copy["modifiers"], strict=True):
            is_repeated = own["type"] in BIN_CONSTRAINED and own["data"] == copy["data"]
            if is_repeated and is_histogram(modifier["data"]):
                raise InputError(
                    f"{place_of(channel, copy['name'], own['name'])}: this histogram holds the "
                    "yields, but the errors are needed. Give np.sqrt(histogram.variances())."
                )


def _check_formulas(spec: Spec, parameters: dict[str, Parameter]) -> None:
    known = {name for name, parameter in parameters.items() if parameter.modifiers}
    known |= {entry["name"] for entry in settings_of(spec)}
    for channel, sample in samples(spec):
        for modifier in filter(is_formula, sample["modifiers"]):
            with blaming(place_of(channel, sample["name"], modifier["name"])):
                if is_per_bin_formula(modifier):
                    _check_per_bin_formula(sample, modifier)
                for text in texts_of(modifier):
                    formulas.parse(text)
                for name in names_used_by(modifier):
                    if name not in known:
                        raise InputError(
                            f"the formula's '{name}' is no modifier, and no parameter of the "
                            f"measurement. {suggestion(name, known)}"
                        )
                    if parameters[name].bins:
                        raise InputError(f"the formula's '{name}' has bins. Use single parameters.")


def check_observations(workspace: Spec, channel_bins: dict[str, int]) -> None:
    """Every channel needs one observation, with a count for each bin."""
    refuse_duplicates((entry["name"] for entry in workspace["observations"]), "observation")
    observed = {entry["name"]: entry["data"] for entry in workspace["observations"]}
    for channel, bins in channel_bins.items():
        if channel not in observed:
            others = [name for name in observed if name not in channel_bins]
            hint = f" {suggestion(channel, others)}" if others else ""
            raise InputError(
                f"channel '{channel}' has no observation of that name. Add one, or for a blind "
                f"analysis give --blind {shlex.quote(channel)}.{hint}"
            )
        counts = observed[channel]
        if len(counts) != bins:
            raise InputError(
                f"observation '{channel}': has {len(counts)} counts for {bins} bins. "
                "Give one for each bin."
            )
        if min(counts) < 0:
            raise InputError(
                f"observation '{channel}': bin {counts.index(min(counts))} has {min(counts)} "
                "events. Counts cannot be negative; give them before any subtraction."
            )
