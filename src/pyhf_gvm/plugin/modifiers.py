"""Modifier builders that read ε. The stock type names stay, since other tools rely on them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.epsilon import Ledger
from pyhf_gvm.documents.structure import Spec


class EpsilonBuilder:
    """Wraps a pyhf builder, and notes the ε of each modifier that passes through it."""

    def __init__(self, builder: Any, ledger: Ledger, config: Any) -> None:
        self._builder, self._ledger = builder(config), ledger
        self._stated = Ledger()

    def append(
        self, key: str, channel: str, sample: str, thismod: Spec | None, defined_samp: Spec | None
    ) -> None:
        if thismod:
            self._stated.read(thismod, channel, sample)
        self._builder.append(key, channel, sample, thismod, defined_samp)

    def finalize(self) -> Any:
        """A modifier's ε goes to the parameter of its name, or else to all constrained ones."""
        built = self._builder.finalize()
        wanted = self._builder.required_parsets
        constrained = [
            n for n, asked in wanted.items() if asked[0]["paramset_type"] != "unconstrained"
        ]
        for name, statement in self._stated.items():
            if name not in wanted and not constrained:
                input_warnings.suspect(
                    f"Modifier '{name}' has no constrained parameter, so its epsilon is unused."
                )
            for parameter in [name] if name in wanted else constrained:
                self._ledger.state(parameter, *statement)
        return built

    def __getattr__(self, name: str) -> Any:
        return getattr(self._builder, name)


def reading_epsilon(modifier_set: Mapping[str, Any], ledger: Ledger) -> dict[str, Any]:
    """A ``modifier_set`` like the given one, whose builders fill ``ledger``."""
    return {
        kind: (partial(EpsilonBuilder, builder, ledger), applier)
        for kind, (builder, applier) in modifier_set.items()
    }
