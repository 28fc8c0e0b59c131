"""``pyhf.Workspace``, with every operation carrying ε."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from os import fspath
from typing import Any

import pyhf

from pyhf_gvm.documents import input_warnings, schema
from pyhf_gvm.documents.annotations import Annotations, annotatable, stripped
from pyhf_gvm.documents.epsilon import Ledger, spread
from pyhf_gvm.documents.extensions import as_plain_pyhf, version_for
from pyhf_gvm.documents.model_checks import check_histograms, check_observations
from pyhf_gvm.documents.patches import InvalidPatch, patched
from pyhf_gvm.documents.pruning import pruned, renamed
from pyhf_gvm.documents.rules import Rule, Rules, apply_rules, parse_rules
from pyhf_gvm.documents.structure import ADDITIVE, Spec, parameters_of, refuse_duplicates, samples
from pyhf_gvm.documents.symmetrising import symmetrised
from pyhf_gvm.errors import InputError, blaming, listing, suggestion
from pyhf_gvm.formats import files, recognition
from pyhf_gvm.formats.choices import Choice, labelled
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.plugin import refusals
from pyhf_gvm.plugin.model import Model, default_bounded, table_of
from pyhf_gvm.plugin.pyhf_classes import Copied
from pyhf_gvm.plugin.refusals import (
    InvalidModel,
    InvalidSpecification,
    MissingObservation,
    UnknownMeasurement,
    raised_as,
)
from pyhf_gvm.results import Notice
from pyhf_gvm.results.base import with_warnings


def _arguments(method: Any, args: Any, kwargs: Any, default: Any) -> dict[str, Any]:
    """Every argument of one of pyhf's methods, by name."""
    bound = inspect.signature(method).bind(*args, **kwargs)
    bound.apply_defaults()
    return {name: value or default for name, value in bound.arguments.items()}


class Workspace(PickledByName, pyhf.Workspace):
    """A ``pyhf.Workspace`` that may state ε, and keeps it through every edit.

    docs/workspaces.md describes the fields, and the few valid pyhf workspaces that we refuse.

    Args:
        spec: the content of a workspace file. :meth:`read` takes a path. A list of bins may be
            a numpy array or a UHI histogram, whose contents are copied, without flow bins.
        validate: whether to check it against the schema.
        config_kwargs: as in pyhf.

    Attributes:
        warnings: those from reading the file. Every result on this workspace has them too.

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [70, 0]).with_epsilon({"*bkg*": "bad"})
        >>> workspace.model().epsilon
        {'correlated_bkg_uncertainty': 0.3}
    """

    warnings: tuple[Notice, ...] = ()
    _symmetrised: tuple[str, ...] = ()  # the patterns, for what a later patch brings

    def __init__(
        self, spec: Mapping[str, Any], validate: bool = True, **config_kwargs: Any
    ) -> None:
        with raised_as(InvalidSpecification):
            own = dict(spec) if isinstance(spec, Copied) else schema.plain_copy(spec)
        if validate:
            refusals.validate(own, "workspace", config_kwargs)
            if not isinstance(spec, Copied):
                check_histograms(dict(spec), own)
            ledger = Ledger.of_modifiers(own)
            parameters = parameters_of(own) if ledger else {}
            for name, statement in ledger.items():
                spread(name, statement, parameters)
        with raised_as(InvalidModel):
            super().__init__(Copied(own), validate=False, **config_kwargs)
        # Kept for the parameters that a later patch brings.
        self._rules: tuple[Rule, ...] = getattr(spec, "_rules", ())
        self._symmetrised = getattr(spec, "_symmetrised", ())
        self.warnings = getattr(spec, "warnings", ())

    @classmethod
    def read(
        cls,
        path: files.StrPath | Sequence[files.StrPath] | Mapping[str, files.StrPath],
        *,
        measurement: str | None = None,
        data: str | None = None,
        poi: str | Sequence[str] | None = None,
        mass: float | None = None,
        physics_model: str | None = None,
        physics_options: str | Sequence[str] = (),
        snapshot: str | None = None,
    ) -> Workspace:
        """Load a workspace, a RooWorkspace, HS3, HistFactory XML, a datacard or rabbit's input.

        Args:
            path: the file, gzipped or not, or ``-`` for standard input. Models of any format
                are combined if given as a list, or as a mapping from names for their channels.
            measurement: the measurement of an XML file, the analysis of an HS3 file, or in a ROOT
                file the workspace or the ModelConfig.
            data: the data set, by default the observed one.
            poi: the parameters of interest, where a file has several.
            mass: the ``$MASS`` of a datacard, by default 120.
            physics_model: for datacards, ``"multiSignalModel"`` or ``"floatingXSHiggs"``.
            physics_options: its options, as ``text2workspace.py`` takes them with ``--PO``.
            snapshot: of a RooWorkspace, for the values of its variables and which are constant.
        """
        pois, options = (
            (own,) if isinstance(own, str) else tuple(own or ()) for own in (poi, physics_options)
        )
        choice = Choice(measurement, data, pois, mass, physics_model, options, snapshot)
        with input_warnings.collecting() as found:
            if isinstance(path, Mapping):
                named = [(name, fspath(file)) for name, file in path.items()]
                own = cls(recognition.read_together(named, choice))
            elif isinstance(path, list | tuple):
                own = cls(recognition.read_together(list(map(labelled, path)), choice))
            else:
                with blaming(path := fspath(path)):  # type: ignore[arg-type]
                    own = cls(recognition.read_model(path, choice))
        own.warnings = with_warnings((), found)
        return own

    def _own(self, spec: Spec) -> Copied:
        """A copy for a workspace or a model made from this one, which must not change with it."""
        return Copied(schema.plain_copy(spec))

    def _check_patched(self, spec: Spec) -> None:
        refusals.validate(spec, "workspace", {"schema": self.schema})

    def _derived(
        self, spec: Spec, rules: Iterable[Rule] = (), found: Iterable[tuple[str, str]] = ()
    ) -> Workspace:
        result = type(self)(self._own(spec), validate=False)
        result._rules, result._symmetrised = (*self._rules, *rules), self._symmetrised
        result.warnings = with_warnings(self.warnings, found)
        return result

    def with_epsilon(self, rules: Rules) -> Workspace:
        """A copy with ε set by rules: ``{"JES*": 0.3}`` or ``["JES*=0.3"]``. Later ones win.

        The rules also reach systematics that a patch adds afterwards.
        """
        parsed = parse_rules(rules)
        spec = annotatable(self)
        with input_warnings.collecting() as found:
            apply_rules(spec, parsed)
        return self._derived(spec, parsed, found)

    def symmetrise(self, patterns: str | Iterable[str]) -> Workspace:
        """A copy in which the matching systematics vary by half their difference, to either side.

        For a ``normsys`` that is done in the logarithm. ``"SAMPLE/PATTERN"`` reaches one sample.
        The patterns also reach what a patch adds afterwards. This is another likelihood, so every
        result on it has the warning ``symmetrised``.
        """
        given = tuple([patterns] if isinstance(patterns, str) else patterns)
        if not all(isinstance(pattern, str) for pattern in given):
            raise InputError(f"Systematics are symmetrised by names or patterns, not {given!r}.")
        message = (
            f"The variations of {listing(given, len(given))} were replaced by half their "
            "difference, to either side. This is not the likelihood as it was given."
        )
        result = self._derived(
            symmetrised(self, given), found=[("symmetrised", message)] * bool(given)
        )
        result._symmetrised += given
        return result

    def without_epsilon(self) -> pyhf.Workspace:
        """The plain pyhf workspace. It is an error if pyhf cannot state the same likelihood."""
        return pyhf.Workspace(Copied(as_plain_pyhf(self)), validate=False)

    def with_patches(
        self, patches: Iterable[Any], measurement_name: str | None = None, validate: bool = True
    ) -> Workspace:
        """A copy with JSON patches applied. ``/parameters`` means those of the measurement."""
        return self._patched(patches, self._measurement_index(measurement_name, 0), validate)

    def _patched(self, patches: Iterable[Any], measurement: int, validate: bool) -> Workspace:
        spec = patched(
            self, patches, measurement, self._check_patched if validate else lambda _: None
        )
        if self._rules:
            spec = annotatable(spec)
            apply_rules(spec, self._rules, parameters_of(spec).keys() - parameters_of(self).keys())
        if self._symmetrised:
            spec = symmetrised(spec, self._symmetrised, must_match=False)
        return self._derived(spec)

    def _measurement_index(self, name: str | None, index: int | None) -> int:
        names = [measurement["name"] for measurement in self["measurements"]]
        refuse_duplicates(names, "measurement")
        if name is not None:
            if name not in names:
                raise UnknownMeasurement(
                    f"there is no measurement '{name}'. {suggestion(name, names)}"
                )
            return names.index(name)
        if index is None and len(names) > 1:
            input_warnings.assumed(f"Taking the first of {len(names)} measurements, '{names[0]}'.")
        if not -len(names) <= (index or 0) < len(names):
            raise UnknownMeasurement(
                f"there are only {len(names)} measurements. Choose one of them."
            )
        return (index or 0) % len(names)

    def get_measurement(
        self, measurement_name: str | None = None, measurement_index: int | None = None
    ) -> Any:
        """The measurement of that name or index, by default the first."""
        return self["measurements"][self._measurement_index(measurement_name, measurement_index)]

    def model(
        self,
        measurement_name: str | None = None,
        measurement_index: int | None = None,
        patches: Iterable[Any] | None = None,
        **config_kwargs: Any,
    ) -> Model:
        """The :class:`Model` of one measurement, after any patches."""
        with input_warnings.collecting() as found:
            index = self._measurement_index(measurement_name, measurement_index)
        validate = config_kwargs.get("validate", True)
        source = self._patched(patches, index, validate) if patches else self
        if source["observations"] != self["observations"]:
            raise InvalidPatch(
                "a patch changes the observations, which are no part of a model. Apply it with "
                "with_patches, and take both the model and the data from the result."
            )
        config = dict(source.get_measurement(measurement_index=index)["config"])
        config_kwargs.setdefault("poi_name", config.pop("poi"))
        model = Model(self._own({"channels": source["channels"], **config}), **config_kwargs)
        model.warnings = with_warnings((*source.warnings, *model.warnings), found)
        return model

    def data(self, model: pyhf.Model, include_auxdata: bool = True) -> list[float]:
        """The observed counts, followed by the auxiliary data, in pyhf's layout."""
        table = table_of(model)
        with raised_as(MissingObservation):
            check_observations(self, table.channel_nbins)
        counts = [count for name in table.channels for count in self.observations[name]]
        return counts + table.auxdata if include_auxdata else counts

    def prune(self, *args: Any, **kwargs: Any) -> Workspace:
        """As in pyhf. A parameter keeps its ε for as long as any of its modifiers remains."""
        gone = _arguments(super().prune, args, kwargs, [])
        if self["version"] in schema.VERSIONS[1:]:
            plain = type(self)(pruned(stripped(self), gone))
        else:
            plain = self.without_epsilon().prune(**gone)
        return self._restored(plain, Annotations.of(self))

    def rename(
        self,
        modifiers: Mapping[str, str] | None = None,
        samples: Mapping[str, str] | None = None,
        channels: Mapping[str, str] | None = None,
        measurements: Mapping[str, str] | None = None,
    ) -> Workspace:
        """As in pyhf. Merging two modifiers that have different ε is an error."""
        new = {
            "modifiers": modifiers or {},
            "samples": samples or {},
            "channels": channels or {},
            "measurements": measurements or {},
        }
        if self["version"] in schema.VERSIONS[1:]:
            plain = type(self)(renamed(stripped(self), new))
        else:
            plain = self.without_epsilon().rename(**new)
        return self._restored(
            plain, Annotations.of(self).renamed(modifiers or {}, measurements or {})
        )

    def _restored(self, plain: Spec, annotations: Annotations) -> Workspace:
        annotations.restore(plain)
        return self._derived(plain)

    @classmethod
    def combine(
        cls,
        left: Spec,
        right: Spec,
        join: str = "none",
        merge_channels: bool = False,
        **kwargs: Any,
    ) -> Workspace:
        """As in pyhf. Two ε for one parameter are an error, unless ``join`` prefers a side."""
        sides = [stripped(left), stripped(right)]
        if later := [side["version"] for side in sides if side["version"] in schema.VERSIONS[1:]]:
            sides = [side | {"version": max(later)} for side in sides]
        result = super().combine(*sides, join, merge_channels, **kwargs)
        first, second = (right, left) if join == "right outer" else (left, right)
        annotations = Annotations.of(first)
        annotations.absorb(Annotations.of(second), prevail=join in ("left outer", "right outer"))
        annotations.restore(result)
        result.warnings = tuple(n for side in (left, right) for n in getattr(side, "warnings", ()))
        return result

    @classmethod
    def sorted(cls, workspace: Spec) -> Workspace:
        """As in pyhf, except that a sample keeps the order of normsys that are added."""
        result = super().sorted(workspace)
        given = {(channel, sample["name"]): sample for channel, sample in samples(workspace)}
        for channel, sample in samples(result):
            if any(own.get("interpolation") in ADDITIVE for own in sample["modifiers"]):
                sample["modifiers"] = schema.plain_copy(given[channel, sample["name"]]["modifiers"])
        result._rules = getattr(workspace, "_rules", ())
        result._symmetrised = getattr(workspace, "_symmetrised", ())
        result.warnings = getattr(workspace, "warnings", ())
        return result

    @classmethod
    def build(
        cls,
        model: pyhf.Model,
        data: Sequence[float],
        name: str = "measurement",
        validate: bool = True,
    ) -> Workspace:
        """The workspace of a model and its data, with all of the model's settings."""
        config = model.config
        settings = {entry["name"]: dict(entry) for entry in model.spec.get("parameters", [])}
        automatic = default_bounded(model.spec, config)
        epsilon = model.assignment.values if isinstance(model, Model) else {}
        for parameter in config.par_order:
            paramset = config.param_set(parameter)
            entry = settings.setdefault(parameter, {"name": parameter})
            entry["inits"], bounds = (
                paramset.suggested_init,
                schema.plain_copy(paramset.suggested_bounds),
            )
            # Written out, a default bound would count as chosen and no longer follow ε.
            default = float(gvm.widened_bound(epsilon.get(parameter, [0.0])[0]))
            if parameter not in automatic or bounds != [[-default, default]]:
                entry["bounds"] = bounds
            if len(set(paramset.suggested_fixed)) == 1:
                entry["fixed"] = paramset.suggested_fixed[0]
        measurement = {
            **model.spec,
            "poi": config.poi_name or "",
            "parameters": [*settings.values()],
        }
        spec = {
            "channels": measurement.pop("channels"),
            "measurements": [{"name": name, "config": measurement}],
            "observations": [
                {"name": channel, "data": data[config.channel_slices[channel]]}
                for channel in config.channels
            ],
            "version": version_for(model.spec),
        }
        result = cls(spec, validate=validate)
        result.warnings = getattr(model, "warnings", ())
        return result


class ReadOnlyWorkspace(Workspace):
    """One that nobody changes, as in a command. What is made from it shares its numbers.

    So the points of a signal grid neither copy nor validate their common background.
    """

    def _own(self, spec: Spec) -> Copied:
        return Copied(spec)

    def _check_patched(self, spec: Spec) -> None:
        valid = {id(sample) for _, sample in samples(self)}

        def reduced(node: Any) -> Any:
            if id(node) in valid:
                return {**node, "modifiers": []}
            if isinstance(node, dict):
                return {
                    k: reduced(v) if k in ("channels", "samples") else v for k, v in node.items()
                }
            return list(map(reduced, node)) if isinstance(node, list) else node

        schema.validate(reduced(spec), "workspace")
