"""``pyhf.Model`` with errors on errors."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyhf
from pyhf import exceptions

from pyhf_gvm.documents import input_warnings, schema
from pyhf_gvm.documents.epsilon import Ledger, assign
from pyhf_gvm.documents.extensions import has_new_terms, new_terms
from pyhf_gvm.documents.model_checks import check_histograms, check_model, check_size_for_pyhf
from pyhf_gvm.documents.structure import INTERPOLATED, STOCK, Parameter, Spec, samples
from pyhf_gvm.errors import GVMError, InputError, listing
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.pickles import called
from pyhf_gvm.plugin import refusals
from pyhf_gvm.plugin.extended_model import ExtendedMainModel
from pyhf_gvm.plugin.modifiers import reading_epsilon
from pyhf_gvm.plugin.parameter_table import ParameterTable
from pyhf_gvm.plugin.pyhf_classes import Copied, outside_any_trace, without_modifiers
from pyhf_gvm.plugin.refusals import InvalidModel, InvalidSpecification, raised_as
from pyhf_gvm.plugin.sources import Sources
from pyhf_gvm.plugin.student_t import GammaVarianceConstraint
from pyhf_gvm.results import Notice
from pyhf_gvm.results.base import with_warnings

_INTERPOLATIONS = {"normsys": ("code1", "code4"), "histosys": ("code0", "code2", "code4p")}
_OPTIONS = frozenset(
    {"batch_size", "validate", "clip_sample_data", "clip_bin_data"}
    | {"poi_name", "modifier_settings", "schema", "version"}
)


def default_bounded(spec: Spec, config: Any) -> list[str]:
    """The normsys and histosys parameters whose bounds the specification leaves to pyhf."""
    chosen = {
        entry["name"]
        for entry in spec.get("parameters", [])
        if entry.keys() & {"bounds", "constraint"}
    }
    interpolated = {name for name, kind in config.modifiers if kind in INTERPOLATED}
    return sorted((interpolated & config.par_map.keys()) - chosen)


def _as_built(config: Any, named: dict[str, Parameter]) -> dict[str, Parameter]:
    """The parameters that the builders made, which need not be those that the modifiers name."""
    found = {}
    for name in config.par_order:
        paramset = config.param_set(name)
        if name in named and named[name].types <= STOCK:
            found[name] = named[name]
        elif not paramset.constrained:
            found[name] = Parameter({"normfactor"})
        else:
            kind = "normsys" if paramset.is_scalar else "staterror"
            found[name] = Parameter({kind}, bins={"": paramset.n_parameters})
    return found


def _new_terms_on_stock_modifiers(spec: Spec) -> tuple[str, str] | None:
    """A user's own modifiers, and their settings, may have any keys."""
    own = {m["name"] for _, s in samples(spec) for m in s["modifiers"] if m["type"] not in STOCK}
    return next((term for term in new_terms(spec) if term[1] not in own), None)


class Model(pyhf.Model):
    """A ``pyhf.Model`` whose constraints with ε are Student-t densities.

    The density is that of Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 3.3. Default bounds of ±5
    are widened to where the logarithmic term is as costly, since its tail matters.

    Args:
        spec: pyhf's model specification. It may hold ``epsilon`` on modifiers and under
            ``parameters``, ``epsilon_groups`` at its top, and the terms of docs/formats.md.
        modifier_set: builders and appliers by modifier type, as in pyhf.
        batch_size: as in pyhf.
        validate: whether to check the specification against the schema.
        clip_sample_data: the least yield of a sample in a bin, as in pyhf.
        clip_bin_data: the least total yield of a bin, as in pyhf.
        config_kwargs: as in pyhf: ``poi_name``, and the interpolations in ``modifier_settings``.

    Attributes:
        warnings: those from reading the model, which every result on it has too.

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> settings = [{"name": "correlated_bkg_uncertainty", "epsilon": 0.3}]
        >>> pyhf_gvm.Model({**plain.spec, "parameters": settings}, poi_name="mu").epsilon
        {'correlated_bkg_uncertainty': 0.3}
    """

    def __init__(
        self,
        spec: Mapping[str, Any],
        modifier_set: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
        validate: bool = True,
        clip_sample_data: float | None = None,
        clip_bin_data: float | None = None,
        **config_kwargs: Any,
    ) -> None:
        with raised_as(InvalidSpecification):
            own = dict(spec) if isinstance(spec, Copied) else schema.plain_copy(spec)
        if validate:
            refusals.validate(own, "model", config_kwargs)
        with raised_as(InvalidModel):
            parameters = check_model(own, None if modifier_set else config_kwargs.get("poi_name"))
            if not isinstance(spec, Copied):
                check_histograms(dict(spec), own)
            if modifier_set:
                check_size_for_pyhf(own, parameters)
        self._options = {
            "batch_size": batch_size,
            "validate": False,
            "clip_sample_data": clip_sample_data,
            "clip_bin_data": clip_bin_data,
            **config_kwargs,
        }
        self._modifier_set, self.built_from = modifier_set, own
        self.has_new_terms = not modifier_set and has_new_terms(own)
        if modifier_set and (found := _new_terms_on_stock_modifiers(own)):
            raise InputError(
                f"'{found[1]}' has {found[0]}, which cannot go with a modifier_set. Drop either."
            )
        with raised_as(InvalidModel), input_warnings.collecting() as warnings:
            ledger = self._build_in_full() if modifier_set else self._build_parameters(parameters)
        self.warnings = with_warnings((), warnings)
        table = table_of(self)
        self.named = parameters = _as_built(table, parameters) if modifier_set else parameters
        self.assignment = assign(ledger, own, parameters)
        for name in self.assignment.values:
            if not table.param_set(name).constrained:
                raise InputError(
                    f"'{name}' has no constraint, so it cannot have epsilon. Remove it."
                )
        settings = [entry for entry in own.get("parameters", []) if entry["name"] in parameters]
        below = {
            entry["name"]: entry["sigmas_below"]
            for entry in settings
            if self.has_new_terms and "sigmas_below" in entry
        }
        counts = [
            name
            for name, one in parameters.items()
            if one.constraint == "poisson" and (one.in_one_bin or not one.bins)
        ]
        self.sources = Sources.of(table, self.assignment, below, counts)
        self._has_own_constraints = bool(
            self.sources.epsilon.any() or self.assignment.groups or below
        )
        if modifier_set:
            self.constraint_model = self._with_epsilon(self.constraint_model)
        self._widen_bounds(table)

    def _with_epsilon(self, stock: Any) -> Any:
        return GammaVarianceConstraint(stock, self.sources) if self._has_own_constraints else stock

    def _widen_bounds(self, table: Any) -> None:
        epsilon = self.assignment.values
        widened = [name for name in default_bounded(self.built_from, table) if name in epsilon]
        bounds = gvm.widened_bound(np.array([epsilon[name][0] for name in widened]))
        for name, bound in zip(widened, bounds.tolist(), strict=True):
            table.param_set(name).suggested_bounds = [(-bound, bound)]

    def _build_in_full(self) -> Ledger:
        ledger = Ledger()
        builders = reading_epsilon(self._modifier_set or {}, ledger)
        super().__init__(Copied(self.built_from), modifier_set=builders, **self._options)
        del self.spec
        return ledger

    def _build_parameters(self, parameters: dict[str, Parameter]) -> Ledger:
        """Our own fits need none of pyhf's classes, which are built when they are asked for."""
        for kind in sorted({kind for own in parameters.values() for kind in own.types} - STOCK):
            raise exceptions.InvalidModifier(f"'{kind}' is no modifier type of its own.")
        options = self._options
        if unknown := sorted(options.keys() - _OPTIONS):
            raise exceptions.Unsupported(f"Unsupported options were passed in: {unknown}.")
        self.batch_size, self.version = options["batch_size"], options.get("version")
        self.schema = options.get("schema", "model.json")
        self._table = ParameterTable(self.built_from, parameters, options)
        for kind, codes in _INTERPOLATIONS.items():
            code = self._table.modifier_settings.get(kind, {}).get("interpcode", codes[0])
            if code not in codes:
                raise InputError(f"A {kind} has no interpolation '{code}'. Use {listing(codes)}.")
            if code == "code2" and self.has_new_terms:
                raise InputError("pyhf's code2 cannot go with terms that pyhf lacks. Use another.")
        if self.clipping[0] is not None and any(
            own.get("additive")
            for _, sample in samples(self.built_from)
            for own in sample["modifiers"]
        ):
            raise InputError("samples with added MC errors cannot be clipped. Drop --clip-samples.")
        return Ledger.of_modifiers(self.built_from)

    @cached_property
    def _without_modifiers(self) -> pyhf.Model:
        return without_modifiers(self.built_from, self._table, self._options)

    @cached_property
    def _config(self) -> Any:
        return self._without_modifiers.config

    @cached_property
    def constraint_model(self) -> Any:
        """pyhf's constraints, or ours where they have ε."""
        return self._with_epsilon(self._without_modifiers.constraint_model)

    @cached_property
    def fullpdf_tv(self) -> Any:
        """pyhf's view of the data as the main and the auxiliary ones."""
        return self._without_modifiers.fullpdf_tv

    @cached_property
    def main_model(self) -> Any:
        """pyhf's tables of the modifiers, or ours where it lacks a term."""
        if self.has_new_terms:
            return ExtendedMainModel(self.built_from, self.config, self.batch_size, self.clipping)
        check_size_for_pyhf(self.built_from, self.named)
        with outside_any_trace():
            full = pyhf.Model(Copied(self.built_from), **self._options)
        if full.config.par_order != self.config.par_order:
            raise GVMError(f"pyhf {pyhf.__version__} orders parameters in a new way. Use 0.7.6.")
        full.main_model.config = self.config
        return full.main_model

    @cached_property
    def spec(self) -> Spec:
        """A copy of the specification. As in pyhf, changing it does not change the model."""
        return schema.plain_copy(self.built_from)

    @property
    def is_stock(self) -> bool:
        """Whether it was built with pyhf's own modifiers."""
        return not self._modifier_set

    @property
    def clipping(self) -> tuple[float | None, float | None]:
        """``clip_sample_data`` and ``clip_bin_data``."""
        return self._options["clip_sample_data"], self._options["clip_bin_data"]

    @property
    def epsilon(self) -> dict[str, float]:
        """ε by source, for the sources that have one."""
        pairs = zip(self.sources.constraints.names, self.sources.epsilon.tolist(), strict=True)
        return {name: value for name, value in pairs if value > 0.0}

    def __reduce__(self) -> tuple[Any, ...]:
        # Built anew, because a model restored from its attributes would not follow the backend.
        options = {**self._options, "modifier_set": self._modifier_set}
        options["poi_name"] = table_of(self).poi_name
        paramsets: dict[str, Spec] = {}
        auxiliary: tuple[Any, ...] = ()
        if "_config" in vars(self):  # a program may have changed it
            paramsets = {name: vars(self.config.param_set(name)) for name in self.config.par_order}
            auxiliary = self.config.auxdata, self.config.auxdata_order
        subclass = None if type(self) is Model else type(self)
        state = self.built_from, options, paramsets, auxiliary, self.warnings
        return called, ("_rebuild", subclass, *state)


def _rebuild(
    cls: type[Model] | None,
    spec: Spec,
    options: Spec,
    paramsets: dict[str, Spec],
    auxiliary: tuple[Any, ...] = (),
    warnings: tuple[Notice, ...] = (),
) -> Model:
    model = (cls or Model)(spec, **options)
    model.warnings = warnings
    if auxiliary:
        model.config.set_auxinfo(*auxiliary)
    for name, state in paramsets.items():
        vars(model.config.param_set(name)).update(state)
    return model


def spec_of(model: pyhf.Model) -> Spec:
    """To be read only."""
    return model.built_from if isinstance(model, Model) else model.spec


def table_of(model: pyhf.Model) -> Any:
    """Its channels and parameters: pyhf's configuration once that exists, as it can be changed."""
    return (
        model.config if "_config" in vars(model) or not isinstance(model, Model) else model._table
    )
