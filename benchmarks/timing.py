"""Timing, and the bookkeeping of a comparison."""

import json
import re
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np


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


def printed(*line):
    """The JSON of a process."""
    return json.loads(subprocess.run(list(map(str, line)), check=True, capture_output=True).stdout)


def peak_memory():
    """In MiB. Not ru_maxrss, which a process inherits from the one that started it."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


class Ratios:
    """A peer's times over ours. A peer that fails or disagrees gives no ratio."""

    def __init__(self, digits=1):
        self.values, self._digits = [], digits

    def cell(self, ours, peer):
        """``peer`` is a time, or the reason why there is none."""
        if isinstance(peer, str):
            return peer
        self.values.append(peer / ours)
        return f"{self.values[-1]:.{self._digits}f}"

    def mean(self):
        if not self.values:
            return "none"
        return f"{np.exp(np.log(self.values).mean()):.{self._digits}f} (of {len(self.values)})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
