"""Modifier builders that read ε. The stock type names stay, since other tools rely on them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from pyhf_gvm.spec.epsilon import Ledger
from pyhf_gvm.spec.structure import Spec


class EpsilonBuilder:
    """Wraps a pyhf builder, and notes the ε of each modifier that passes through it."""

    def __init__(self, builder: Any, ledger: Ledger, config: Any) -> None:
        self._builder, self._ledger = builder(config), ledger

    def append(
        self, key: str, channel: str, sample: str, thismod: Spec | None, defined_samp: Spec | None
    ) -> None:
        if thismod:
            self._ledger.read(thismod, channel, sample)
        self._builder.append(key, channel, sample, thismod, defined_samp)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._builder, name)


def reading_epsilon(modifier_set: Mapping[str, Any], ledger: Ledger) -> dict[str, Any]:
    """A ``modifier_set`` like the given one, whose builders fill ``ledger``."""
    return {
        kind: (partial(EpsilonBuilder, builder, ledger), applier)
        for kind, (builder, applier) in modifier_set.items()
    }
