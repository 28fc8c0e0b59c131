"""From rabbit's arrays to the workspace JSON."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.documents.bin_lists import packed
from pyhf_gvm.documents.extensions import version_for
from pyhf_gvm.documents.structure import Spec, parameters_of, set_pois
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.choices import Choice, Converted, chosen_pois
from pyhf_gvm.formats.rabbit.datasets import File, fault
from pyhf_gvm.formats.rabbit.meta import meta_of
from pyhf_gvm.formats.rabbit.tensors import Variations, tensors_of
from pyhf_gvm.formats.roofit.gammas import unused_name
from pyhf_gvm.formats.roofit.model import UNBOUNDED
from pyhf_gvm.numerics.arrays import Array

_READ = frozenset(
    {"meta", "hprocs", "hsignals", "hsysts", "hsystsnoconstraint", "hconstraintweights"}
    | {"hsystgroups", "hsystgroupidxs", "hnoiidxs", "hnoigroups", "hnoigroupidxs"}
    | {"hnorm", "hlogk", "hnorm_sparse", "hlogk_sparse", "hsumw", "hsumw2"}
    | {"hdata_obs", "hdata_var", "hpseudodata", "hpseudodatanames", "hpseudodatavar"}
)
_REFUSED = {
    "hdata_cov_inv": "a covariance of the data, for a chi-square fit. Write it without one",
    "hkstat": "the MC statistics of an early version. Write it with rabbit 0.2 or later",
}
_SMOOTH_WIDTH = 0.5  # the pull up to which rabbit joins the two sides by a polynomial
_FARTHEST_PULL = 100.0  # rabbit has no bound, and this is as far as any of our fits pulls
_ROUNDING = 1e-15  # of the logarithms of a normalisation, which differ by this from bin to bin
_LARGEST_LOGARITHM = 100.0  # of a factor that is written out as a number


def _refuse_the_unknown(file: File) -> None:
    file.shape("hdata_obs")  # so that a file of another kind is called that
    for name in sorted(file.names - _READ):
        if not file.is_empty(name):
            what = _REFUSED.get(name, "which rabbit 0.2.5 does not write. Write it without")
            raise InputError(f"has '{name}', {what}.")


def _observed(file: File, wanted: str | None) -> Array:
    if len(shape := file.shape("hdata_obs")) != 1 or not 0 < shape[0] <= size_limits.BINS:
        raise fault("hdata_obs", f"has the shape {shape}, and not 1 to {size_limits.BINS:,} bins")
    if wanted not in (None, "data_obs"):
        names = file.texts("hpseudodatanames") if "hpseudodatanames" in file.names else []
        if wanted not in names:
            raise InputError(f"has no pseudodata '{wanted}'. {suggestion(str(wanted), names)}")
        return file.numbers("hpseudodata", (*shape, len(names)))[:, names.index(wanted)]
    if "hdata_var" in file.names:
        input_warnings.suspect(
            "The data have variances that differ from their counts ('hdata_var'). As in rabbit's "
            "default fit, the counts are taken as Poisson, and those variances are not used."
        )
    return file.numbers("hdata_obs")


def _simulated_events(file: File, bins: int) -> Array:
    """For each bin the effective number, (Σw)²/Σw²; or 0 if it has no factor."""
    if not 0 < len(shape := file.shape("hsumw")) <= 2 or shape[0] < bins:
        raise fault("hsumw", f"has the shape {shape}, for {bins} bins")
    sums, squares = (
        file.numbers(name, shape)[:bins].reshape(bins, -1) for name in ("hsumw", "hsumw2")
    )
    if squares.min() < 0.0:
        raise fault("hsumw2", "is negative in a bin")
    with np.errstate(all="ignore"):
        events = sums.sum(axis=1) ** 2 / squares.sum(axis=1)
    return np.where(squares.any(axis=1), events, 0.0)


class _Systematics:
    def __init__(self, file: File, is_logarithmic: bool) -> None:
        self.names, self._is_logarithmic = file.texts("hsysts"), is_logarithmic
        size_limits.check_parameters(len(self.names))
        self._weights = file.numbers("hconstraintweights", (len(self.names),))
        if self._weights.min(initial=0.0) < 0.0:
            raise fault("hconstraintweights", "has a negative weight")

    def named(self, path: str, indices: list[int]) -> list[str]:
        if not all(type(own) is int and 0 <= own < len(self.names) for own in indices):
            raise fault(path, "points past the systematics")
        return [self.names[index] for index in sorted(indices)]

    def settings(self) -> Iterator[Spec]:
        for name, weight in zip(self.names, self._weights.tolist(), strict=True):
            bound = _FARTHEST_PULL * weight**-0.5 if weight else UNBOUNDED
            found: Spec = {"name": name, "bounds": [[-bound, bound]]}
            if weight not in (0.0, 1.0):
                found |= {"constraint": "gaussian", "auxdata": [0.0], "sigmas": [weight**-0.5]}
            yield found if weight else found | {"constraint": "none"}

    def modifiers(self, variations: Variations, nominal: Array) -> Iterator[Spec]:
        acting, count = variations.values.any(axis=1), len(self.names)
        rows = dict(zip(variations.columns[acting].tolist(), np.flatnonzero(acting), strict=True))
        for index in sorted({column % count for column in rows}):
            parts = {
                key: variations.values[rows[column]]
                for key, column in (("odd", index), ("even", count + index))
                if column in rows
            }
            parts = {"odd": np.zeros_like(nominal)} | parts
            yield {"name": self.names[index], **(self._normsys(parts, nominal) or _histosys(parts))}

    def _normsys(self, parts: dict[str, Array], nominal: Array) -> Spec | None:
        """If it is the same factor in every bin that has events."""
        filled = np.flatnonzero(nominal)
        if not (self._is_logarithmic and filled.size):
            return None
        for own in parts.values():
            if np.ptp(own[filled]) > _ROUNDING or abs(own[filled[0]]) > _LARGEST_LOGARITHM:
                return None
        odd, even = (parts[key][filled[0]] if key in parts else 0.0 for key in ("odd", "even"))
        data = {"hi": float(np.exp(even + odd)), "lo": float(np.exp(even - odd))}
        smooth = {"interpolation": "log_polynomial", "width": _SMOOTH_WIDTH}
        return {"type": "normsys", "data": data, **smooth}


def _histosys(parts: dict[str, Array]) -> Spec:
    found = {"type": "histosys", "data": {key: packed(own) for key, own in parts.items()}}
    smooth = {"interpolation": "polynomial", "width": _SMOOTH_WIDTH}
    return found | smooth if "even" in parts else found


def _samples(
    name: str, nominal: Array, modifiers: list[Spec], is_signal: bool, is_logarithmic: bool
) -> list[Spec]:
    """One; or two for a signal with additive shifts, since its strength does not scale those."""
    sample = {"name": name, "data": nominal.tolist(), "modifiers": modifiers}
    strength = [{"name": name, "type": "normfactor", "data": None}] * is_signal
    if is_logarithmic and any(own["type"] == "histosys" for own in modifiers):
        sample["morph"] = "logarithmic"
    if is_logarithmic or not (is_signal and modifiers):
        return [sample | {"modifiers": strength + modifiers}]
    shifts = sample | {"name": f"{name} (shifts)", "data": [0.0] * len(nominal)}
    return [sample | {"modifiers": strength}, shifts]


def _mc_statistics(name: str, samples: list[Spec], events: Array) -> Spec:
    """Give all samples one factor in each bin, with a gamma constraint; return its setting."""
    total = np.abs(np.sum([own["data"] for own in samples], axis=0))
    counts = np.where(events > 0.0, events, 1.0)
    errors = (events > 0.0) * total / np.sqrt(counts * len(samples))
    for own in samples:
        own["modifiers"].append({"name": name, "type": "staterror", "data": errors.tolist()})
    setting = {"name": name, "constraint": "poisson", "fixed": (events == 0.0).tolist()}
    return setting | {"auxdata": counts.tolist(), "factors": counts.tolist()}


def _groups(file: File, systematics: _Systematics) -> dict[str, list[str]]:
    """Without those that rabbit makes for each systematic that was given none."""
    names, members = file.texts("hsystgroups"), file.lists("hsystgroupidxs")
    if len(names) != len(members):
        raise fault("hsystgroupidxs", "has another length than 'hsystgroups'")
    found = (systematics.named("hsystgroupidxs", own) for own in members)
    return {name: own for name, own in zip(names, found, strict=True) if own not in ([], [name])}


def _of_interest(
    file: File, signals: list[str], systematics: _Systematics, choice: Choice
) -> list[str]:
    """Among the signal strengths and rabbit's nuisances of interest, such as a mass."""
    path = "hnoiidxs" if "hnoiidxs" in file.names else "hnoigroupidxs"
    indices = [index for own in file.lists(path) for index in own] if path in file.names else []
    declared = [*signals, *systematics.named(path, indices)]
    return chosen_pois(declared, {*signals, *systematics.names}, choice)


def _keep_idle(workspace: Spec, signals: list[str], systematics: _Systematics) -> None:
    """A parameter that acts on nothing, or only on masked channels, is still one of rabbit's."""
    used, samples = parameters_of(workspace), workspace["channels"][0]["samples"]
    for name in (name for name in systematics.names if name not in used):
        idle = {"name": name, "type": "normsys", "data": {"hi": 1.0, "lo": 1.0}}
        samples[0]["modifiers"].append(
            idle | {"interpolation": "log_polynomial", "width": _SMOOTH_WIDTH}
        )
    if lacking := [name for name in signals if name not in used]:
        input_warnings.suspect(
            f"The signal {listing(lacking)} has no events outside the masked channels, so its "
            "strength is left out."
        )
    signals[:] = [name for name in signals if name in used]


def workspace_of(file: File, choice: Choice) -> Converted:
    _refuse_the_unknown(file)
    observed = _observed(file, choice.data)
    meta = meta_of(file, len(observed))
    systematics = _Systematics(file, meta.is_logarithmic)
    processes, signals = file.texts("hprocs"), file.texts("hsignals")
    if not processes or signals != processes[: len(signals)]:
        raise fault("hprocs", "does not begin with the signals")
    if both := sorted(set(signals) & set(systematics.names)):
        raise InputError(f"{listing(both)} is a signal and a systematic. Rename one of them.")
    slices = [slice(*own) for own in pairwise(accumulate(meta.channels.values(), initial=0))]
    events = _simulated_events(file, len(observed))
    size_limits.check_parameters(len(systematics.names) + int(np.count_nonzero(events)))
    norm, variations = tensors_of(
        file, slices, len(processes), len(systematics.names), meta.is_symmetric
    )

    found, settings = Converted(channels=[], observations=[]), list(systematics.settings())
    taken = {*signals, *systematics.names}
    for number, (channel, bins) in enumerate(zip(meta.channels, slices, strict=True)):
        samples = []
        for place, name in enumerate(processes):
            nominal = norm[bins, place]
            modifiers = list(systematics.modifiers(variations.pop((number, place)), nominal))
            if nominal.any() or (modifiers and not meta.is_logarithmic):
                samples += _samples(name, nominal, modifiers, name in signals, meta.is_logarithmic)
        samples = samples or _samples(processes[-1], norm[bins, -1], [], False, False)
        if events[bins].any():
            taken.add(name := unused_name(f"staterror_{channel.replace('/', '_')}", taken))
            settings.append(_mc_statistics(name, samples, events[bins]))
        found["channels"].append({"name": channel, "samples": samples})
        found["observations"].append({"name": channel, "data": observed[bins].tolist()})
    _keep_idle(found, signals, systematics)
    config: Spec = {"poi": "", "parameters": settings}
    set_pois(config, _of_interest(file, signals, systematics, choice))
    if groups := _groups(file, systematics):
        config["groups"] = groups
    found["measurements"] = [{"name": "rabbit", "config": config}]
    found["version"] = version_for(found)
    return found
