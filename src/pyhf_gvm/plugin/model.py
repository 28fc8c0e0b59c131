"""``pyhf.Model`` with errors on errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyhf
from pyhf import exceptions

from pyhf_gvm.errors import InputError
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.plugin.modifiers import reading_epsilon
from pyhf_gvm.plugin.sources import Sources
from pyhf_gvm.plugin.student_t import GammaVarianceConstraint
from pyhf_gvm.spec import schema
from pyhf_gvm.spec.epsilon import Ledger, assign
from pyhf_gvm.spec.structure import INTERPOLATED, Spec, check_model

_PYHF_REFUSALS = (exceptions.InvalidModel, exceptions.InvalidModifier, exceptions.InvalidNameReuse)


class Copied(dict[str, Any]):
    """A specification that is ours already, which spares pyhf's slow deep copy of it."""

    def __deepcopy__(self, memo: Any) -> Spec:
        return dict(self)


def default_bounded(spec: Spec, config: Any) -> list[str]:
    """The normsys and histosys parameters whose bounds the specification leaves to pyhf."""
    chosen = {entry["name"] for entry in spec.get("parameters", []) if "bounds" in entry}
    return sorted({name for name, kind in config.modifiers if kind in INTERPOLATED} - chosen)


class Model(pyhf.Model):
    """A ``pyhf.Model`` whose constraints with ε are Student-t densities.

    The density is that of Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 3.3. Default bounds of ±5
    are widened to where the logarithmic term is as costly, since its tail matters.

    Args:
        spec: pyhf's model specification. It may hold ``epsilon`` on modifiers and under
            ``parameters``, and ``epsilon_groups`` at its top.
        modifier_set: builders and appliers by modifier type, as in pyhf.
        batch_size: as in pyhf.
        validate: whether to check the specification against the schema.
        clip_sample_data: the least yield of a sample in a bin, as in pyhf.
        clip_bin_data: the least total yield of a bin, as in pyhf.
        config_kwargs: as in pyhf: ``poi_name``, and the interpolations in ``modifier_settings``.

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
        own = schema.plain_copy(spec)
        if validate:
            schema.validate(own, "model")
        parameters = check_model(own, config_kwargs.get("poi_name"))
        self._options = {
            "batch_size": batch_size,
            "validate": False,
            "clip_sample_data": clip_sample_data,
            "clip_bin_data": clip_bin_data,
            **config_kwargs,
        }
        self._modifier_set, ledger = modifier_set, Ledger()
        builders = reading_epsilon(modifier_set or pyhf.modifiers.histfactory_set, ledger)
        try:
            super().__init__(Copied(own), modifier_set=builders, **self._options)
        except _PYHF_REFUSALS as error:
            raise InputError(f"pyhf cannot build the model: {error}") from error
        self.assignment = assign(ledger, own, parameters)
        for name in self.assignment.values:
            if not self.config.param_set(name).constrained:
                raise InputError(
                    f"'{name}' has no constraint, so it cannot have epsilon. Remove it."
                )
        self.sources = Sources.of(self.config, self.assignment)
        if self.sources.epsilon.any() or self.assignment.groups:
            self.constraint_model: Any = GammaVarianceConstraint(
                self.constraint_model, self.sources
            )
        for name in default_bounded(own, self.config):
            if name in self.assignment.values:
                bound = float(gvm.widened_bound(self.assignment.values[name][0]))
                self.config.param_set(name).suggested_bounds = [(-bound, bound)]

    @property
    def epsilon(self) -> dict[str, float]:
        """ε by source, for the sources that have one."""
        pairs = zip(self.sources.constraints.names, self.sources.epsilon.tolist(), strict=True)
        return {name: value for name, value in pairs if value > 0.0}

    def __reduce__(self) -> tuple[Any, ...]:
        # Built anew, because a model restored from its attributes would not follow the backend.
        options = {**self._options, "modifier_set": self._modifier_set}
        options["poi_name"] = self.config.poi_name
        paramsets = {name: vars(self.config.param_set(name)) for name in self.config.par_order}
        return _rebuild, (type(self), self.spec, options, paramsets)


def _rebuild(cls: type[Model], spec: Spec, options: Spec, paramsets: dict[str, Spec]) -> Model:
    model = cls(spec, **options)
    for name, state in paramsets.items():
        vars(model.config.param_set(name)).update(state)
    return model
