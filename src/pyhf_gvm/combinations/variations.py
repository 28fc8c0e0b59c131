"""The same combination with other values of ε, for stress tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from pyhf_gvm.combinations.combination import Combination, measurements_of
from pyhf_gvm.fitting.problem import Problem


class CombinationVariations:
    """A source whose measurements differ in their ε is varied one measurement at a time."""

    keeps_parameters = False

    def __init__(self, combination: Combination, build: Callable[[Combination], Problem]) -> None:
        self._combination, data = combination, measurements_of(combination)
        self._build = build
        self.epsilon: dict[str, float] = {}
        for source in data.sources:
            values = source.epsilon[source.shifted].tolist()
            names = [f"{source.name}[{data.names[index]}]" for index in source.shifted]
            self.epsilon |= zip(
                names if len(set(values)) > 1 else [source.name], values, strict=False
            )
        self.usual = list(self.epsilon)

    def problem(self, values: Mapping[str, float]) -> Problem:
        return self._build(self._combination.with_epsilon(values))
