"""Fit time and memory against the number of bins, each size in a process of its own."""

import json
import sys

import numpy as np
from timing import header, peak_memory, printed, row, timed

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
    """The time of the first fit with the building of the model, of a later one, and the memory."""
    workspace = pyhf_gvm.Workspace(generated(bins)).with_epsilon({"*": epsilon})
    pyhf_gvm.fit  # noqa: B018 (imported before the clock starts)

    def build_and_fit():
        model = workspace.model()
        return model, pyhf_gvm.fit(workspace.data(model), model)

    first, (model, result) = timed(build_and_fit, budget=0, warm=False)
    data = workspace.data(model)
    later, _ = timed(lambda: pyhf_gvm.fit(data, model), budget=3, warm=False)
    peak = peak_memory()
    # The check makes pyhf build its own tables, so it comes after the memory is read.
    assert abs(result.twice_nll + 2 * model.logpdf(result.parameters, data)[0]) < 1e-6
    return first, later, peak


def scaling():
    header("Bins", "ε", "Fit [s]", "With the build [s]", "Whole process [MiB]")
    for epsilon, bins in ((0, 500), (0, 5000), (0.3, 5000)):
        first, later, memory = printed(sys.executable, __file__, bins, epsilon)
        row(bins, epsilon, f"{later:.2f}", f"{first:.2f}", f"{memory:.0f}")


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), float(sys.argv[2]))))
