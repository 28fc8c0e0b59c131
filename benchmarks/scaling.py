"""Fit time and memory against the number of bins, each size in a process of its own."""

import json
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
from timing import header, row, timed

import pyhf_gvm


def generated(bins, systematics=300):
    """A peak on two falling backgrounds, with staterror and shape systematics on every bin."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, bins)
    peak = 20 * np.exp(-0.5 * ((x - 0.5) / 0.03) ** 2)
    samples = [
        {
            "name": "signal",
            "data": peak,
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
        }
    ]
    for name, data in (("steep", 500 * np.exp(-2 * x)), ("flat", 200 - 50 * x)):
        modifiers = [{"name": "stat", "type": "staterror", "data": 0.3 * np.sqrt(data)}]
        for index in range(systematics):
            shift = 0.003 * data * np.cos(rng.uniform(0, 30) * x + rng.uniform(0, 6.3))
            variations = {"hi_data": data + shift, "lo_data": data - 0.8 * shift}
            modifiers.append({"name": f"shape{index}", "type": "histosys", "data": variations})
        samples.append({"name": name, "data": data, "modifiers": modifiers})
    return {
        "channels": [{"name": "spectrum", "samples": samples}],
        "observations": [
            {"name": "spectrum", "data": rng.poisson(sum(s["data"] for s in samples))}
        ],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def measure(bins, epsilon):
    workspace = pyhf_gvm.Workspace(generated(bins)).with_epsilon({"*": epsilon})
    model = workspace.model()
    data = workspace.data(model)
    pyhf_gvm.fit  # noqa: B018 (imported before memory is traced)
    tracemalloc.start()
    result = pyhf_gvm.fit(data, model)
    engine = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(result.twice_nll + 2 * model.logpdf(result.parameters, data)[0]) < 1e-6
    seconds, _ = timed(lambda: pyhf_gvm.fit(data, model), budget=3, warm=False)
    # Not ru_maxrss, which a process inherits from the one that started it.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return seconds, engine / 2**20, peak / 2**10


def scaling():
    header("ε", "Bins", "Fit [s]", "Engine, built and fitted [MiB]", "Whole process [MiB]")
    for epsilon in (0, 0.3):
        found = []
        for bins in (500, 5000):
            line = [sys.executable, __file__, str(bins), str(epsilon)]
            found.append(json.loads(subprocess.run(line, check=True, capture_output=True).stdout))
            row(epsilon, bins, f"{found[-1][0]:.2f}", *(f"{value:.0f}" for value in found[-1][1:]))
        row(
            epsilon, "growth", *(f"{ratio:.1f}×" for ratio in np.divide(found[1], found[0])[:2]), ""
        )


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), float(sys.argv[2]))))
