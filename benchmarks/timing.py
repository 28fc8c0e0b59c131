"""Timing, and the bookkeeping of a comparison."""

import statistics
import time
from dataclasses import dataclass, field


def timed(function, budget=1.0, warm=True):
    """The median time of repeated calls within about ``budget`` seconds, and the last result."""
    if warm:
        function()
    times = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


@dataclass
class Ratios:
    """A peer's time over ours, by case. A peer that fails or disagrees gives no ratio."""

    values: dict = field(default_factory=dict)

    def cell(self, case, ours, peer):
        """``peer`` is a time, or the reason why there is none."""
        if isinstance(peer, str):
            return peer
        self.values[case] = peer / ours
        return f"{peer / ours:.3g}"

    def mean(self):
        if not self.values:
            return "none"
        return f"{statistics.geometric_mean(self.values.values()):.3g} ({len(self.values)} cases)"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
