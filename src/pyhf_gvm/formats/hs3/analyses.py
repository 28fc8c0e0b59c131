"""Which channels, with which data, are meant. ROOT writes its Asimov data first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.choices import Choice, observed_among
from pyhf_gvm.formats.hs3.nodes import Node

_HISTFACTORY = ("histfactory_dist", "histfactory")
_CONSTRAINTS = ("gaussian_dist", "normal_dist", "poisson_dist")


@dataclass(frozen=True)
class _Candidate:
    name: str
    analysis: Node
    likelihood: Node
    pois: tuple[str, ...]
    distributions: tuple[str, ...]
    data: tuple[str, ...]  # for each distribution
    data_set: str  # the name of them all

    @property
    def constraints(self) -> tuple[str, ...]:
        return tuple(self.likelihood.texts("aux_distributions", []))


@dataclass(frozen=True)
class Analysis:
    name: str
    pois: tuple[str, ...]
    channels: list[tuple[str, Node, Node]]  # name, distribution and data
    constraints: tuple[str, ...]  # that no modifier need name
    node: Node


def _not_histfactory(distribution: Node) -> InputError:
    return distribution.fault(
        f"is a {distribution.text('type')}, not HistFactory. Only a likelihood of "
        "histfactory_dist can be read."
    )


class _Contents:
    def __init__(self, top: Node) -> None:
        self.top, self.data = top, top.by_name("data", "data")
        self.distributions = top.by_name("distributions", "distribution")
        self._labels: dict[str, str] = {}
        for name in (combined := top.of_root("combined_distributions")).content:
            own = combined.child(name)
            pairs = zip(own.texts("distributions", []), own.texts("labels", []), strict=False)
            self._labels |= dict(pairs)

    def channel(self, distribution: str) -> str:
        plain = distribution.removeprefix("model_").removesuffix("_model")
        return self._labels.get(distribution, plain)

    def _set_of(self, data: str, distribution: str) -> str:
        return data.removesuffix(f"_{self.channel(distribution)}")

    def _likelihood_of_all(self) -> Node:
        """For a file that names none."""
        kinds = {name: own.text("type") for name, own in self.distributions.items()}
        others = [name for name in kinds if kinds[name] not in (*_HISTFACTORY, *_CONSTRAINTS)]
        channels = [name for name in kinds if kinds[name] in _HISTFACTORY]
        if not kinds:
            raise InputError("has no distribution. Export the model with its data.")
        if others or not channels:
            raise _not_histfactory(self.distributions[(others or list(kinds))[0]])
        return Node({"name": "measurement", "distributions": channels}, "likelihood")

    def candidates(self) -> Iterator[_Candidate]:
        likelihoods = self.top.by_name("likelihoods", "likelihood")
        analyses = self.top.by_name("analyses", "analysis")
        pairs = []
        for analysis in analyses.values():
            if (wanted := analysis.text("likelihood")) not in likelihoods:
                hint = suggestion(wanted, likelihoods)
                raise analysis.fault(f"there is no likelihood '{wanted}'. {hint}")
            pairs.append((analysis, likelihoods[wanted]))
        named = {likelihood.name for _, likelihood in pairs}
        pairs += [(own, own) for name, own in likelihoods.items() if name not in named]
        for analysis, likelihood in pairs or [(self._likelihood_of_all(),) * 2]:
            names, data = likelihood.texts("distributions"), likelihood.texts("data", [])
            if not names or len(data) not in (0, len(names)):
                raise likelihood.fault("needs distributions, and data for each. Correct it.")
            sets = dict.fromkeys(map(self._set_of, data, names))
            pois = tuple(analysis.texts("parameters_of_interest", []))
            yield _Candidate(
                analysis.name, analysis, likelihood, pois, tuple(names), tuple(data), "+".join(sets)
            )

    def with_other_data(self, candidate: _Candidate) -> Iterator[_Candidate]:
        """With each set that has all its channels, whether or not a likelihood names it."""
        first, *others = names = candidate.distributions
        for name in self.data:
            data_set = self._set_of(name, first)
            data = name, *(f"{data_set}_{self.channel(own)}" for own in others)
            if all(own in self.data for own in data) and (data_set != name or len(names) == 1):
                yield replace(candidate, data=data, data_set=data_set)

    def look_up(self, candidate: _Candidate, kind: str, name: str) -> Node:
        known = self.data if kind == "data" else self.distributions
        if name not in known:
            raise candidate.likelihood.fault(
                f"there is no {kind} '{name}'. {suggestion(name, known)}"
            )
        return known[name]


def _with_the_wanted_data(candidates: list[_Candidate], wanted: str | None) -> list[_Candidate]:
    if wanted is not None:
        return [own for own in candidates if wanted in (own.data_set, *own.data)]
    observed = observed_among([own.data_set for own in candidates if own.data])
    return [own for own in candidates if own.data and own.data_set in observed]


def _the_one(contents: _Contents, choice: Choice) -> _Candidate:
    candidates = list(contents.candidates())
    if (wanted := choice.measurement) is not None:
        names = [own.name for own in candidates]
        candidates = [own for own in candidates if own.name == wanted] or [
            own for own in candidates if own.likelihood.name == wanted
        ]
        if not candidates:
            raise InputError(f"there is no analysis '{wanted}'. {suggestion(wanted, names)}")
    every = [other for own in candidates for other in contents.with_other_data(own)]
    is_settled = wanted is not None and choice.data is None and candidates[0].data
    found = candidates if is_settled else _with_the_wanted_data(candidates, choice.data)
    found = found or _with_the_wanted_data(every, choice.data)
    if not found:
        sets = list(dict.fromkeys(own.data_set for own in (*candidates, *every) if own.data))
        lacking = "observed data" if choice.data is None else f"data set '{choice.data}'"
        remedy = f"Choose --data from {listing(sets, 20)}." if sets else "Export the data with it."
        for name in candidates[0].distributions:
            _check_kind(contents.look_up(candidates[0], "distribution", name))
        raise InputError(f"has no {lacking}. {remedy}")
    if len({(own.distributions, own.data, own.pois, own.constraints) for own in found}) > 1:
        analyses, sets = (
            sorted({getattr(own, key) for own in found}) for key in ("name", "data_set")
        )
        options = [
            f"{option} from {listing(names, 20)}"
            for option, names in (("--measurement", analyses), ("--data", sets))
            if len(names) > 1
        ]
        raise InputError(f"has several analyses or data sets. Choose {', or '.join(options)}.")
    return found[0]


def _check_kind(distribution: Node) -> None:
    if distribution.text("type") not in _HISTFACTORY:
        raise _not_histfactory(distribution)


def chosen_analysis(top: Node, choice: Choice) -> Analysis:
    contents = _Contents(top)
    found, channels = _the_one(contents, choice), []
    for name, data in zip(found.distributions, found.data, strict=True):
        _check_kind(distribution := contents.look_up(found, "distribution", name))
        channels.append(
            (contents.channel(name), distribution, contents.look_up(found, "data", data))
        )
    name = choice.measurement or found.name
    return Analysis(name, found.pois, channels, found.constraints, found.analysis)
