"""One computation: its problem, its method, and the caveats that it gathers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyhf_gvm.arrays import Array
from pyhf_gvm.infer.bartlett import Bartlett
from pyhf_gvm.infer.notices import Notices
from pyhf_gvm.infer.problem import Problem
from pyhf_gvm.infer.profile import Point


@dataclass(frozen=True)
class Run:
    problem: Problem
    method: str = "bartlett"
    notices: Notices = field(default_factory=Notices)

    def inspect(self, *points: Point, tested: Sequence[int] = ()) -> None:
        """Note the caveats of fits behind the result, apart from the bounds of ``tested``."""
        for point in points:
            self.notices.inspect(self.problem, point, True, tested)

    def analytic_factor(self, problem: Problem, x: Array, tested: Sequence[int]) -> float:
        """The Bartlett factor at a fit, or 1 if the correction is switched off."""
        return 1.0 if self.method == "none" else Bartlett(problem, x).factor(tested)

    def common(self, method: str | None = None) -> dict[str, Any]:
        """The fields of every result."""
        return {
            "epsilon": self.problem.epsilon,
            "method": method or self.method,
            "warnings": self.notices.all(),
        }
