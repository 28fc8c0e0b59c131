"""An unfolding of 50 bins beside Minos, and a calibrated region beside a calibrated interval."""

import contextlib
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import header, row, timed

import pyhf_gvm

TRUTH_BINS, BINS, SYSTEMATICS = 50, 500, 300
TIMED_BY_MINOS = 2  # intervals, whose time is then scaled to all
PATIENCE = 60  # seconds for each of those. If Minos takes longer, the ratio is a lower bound
UNFOLDING = Path(__file__).resolve().parents[1] / "tests" / "cases" / "unfolding.json"


def unfolding():
    """Each truth bin migrates to its neighbours. A third of the systematics change the signal."""
    rng, x = np.random.default_rng(1), (np.arange(BINS) + 0.5) / BINS

    def shape(name, nominal, number):
        shift = 0.01 * rng.uniform(0.2, 1) * np.cos(np.pi * (number % 9) * x + rng.uniform(0, 6))
        data = {"hi_data": list(nominal * (1 + shift)), "lo_data": list(nominal * (1 - shift))}
        return {"name": name, "type": "histosys", "data": data}

    def rate(name, size):
        return {"name": name, "type": "normsys", "data": {"hi": 1 + size, "lo": 1 - size}}

    samples, on_the_signal = [], SYSTEMATICS // 3
    for truth in range(TRUTH_BINS):
        centre = (truth + 0.5) / TRUTH_BINS
        nominal = 600 * np.exp(-2 * centre - 0.5 * ((x - centre) * TRUTH_BINS / 0.5) ** 2) + 1e-3
        modifiers = [{"name": f"mu{truth}", "type": "normfactor", "data": None}]
        modifiers += [
            rate(f"s{number}", 0.004 * np.cos(number * centre + number))
            for number in range(on_the_signal)
        ]
        samples.append({"name": f"truth{truth}", "data": list(nominal), "modifiers": modifiers})
    nominal = 300 * np.exp(-1.5 * x)
    modifiers = [shape(f"s{n}", nominal, n) for n in range(on_the_signal, SYSTEMATICS)]
    samples.append({"name": "background", "data": list(nominal), "modifiers": modifiers})
    counts = rng.poisson(np.sum([own["data"] for own in samples], axis=0))
    return {
        "channels": [{"name": "spectrum", "samples": samples}],
        "observations": [{"name": "spectrum", "data": counts.tolist()}],
        "measurements": [{"name": "unfolding", "config": {"poi": "mu0", "parameters": []}}],
        "version": "1.0.0",
    }


def minos(spec, names):
    """The times of the fit and of those intervals, with jax's gradient compiled; and its Minuit."""
    import iminuit
    import jax
    import pyhf

    pyhf.set_backend("jax")
    workspace = pyhf.Workspace(spec)
    model = workspace.model()
    data, start = jax.numpy.array(workspace.data(model)), np.array(model.config.suggested_init())

    def twice_nll(x):
        return -2 * model.logpdf(x, data)[0]

    value, gradient = jax.jit(twice_nll), jax.jit(jax.grad(twice_nll))
    value(start), gradient(start)
    deadline = np.inf

    def until_the_deadline(x):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return value(x)

    minuit = iminuit.Minuit(until_the_deadline, start, grad=gradient, name=model.config.par_names)
    minuit.limits, minuit.errors = model.config.suggested_bounds(), np.full(len(start), 0.1)
    minuit.strategy = 0  # as pyhf chooses with a gradient
    times = [time.perf_counter()]
    minuit.migrad()
    times.append(time.perf_counter())
    deadline = times[-1] + PATIENCE * len(names)
    with contextlib.suppress(TimeoutError):
        minuit.minos(*names)
    times.append(time.perf_counter())
    pyhf.set_backend("numpy")
    return *np.diff(times), minuit


def beside_minos():
    spec = unfolding()
    plain = pyhf_gvm.Workspace(spec)
    model = plain.with_epsilon({"*": 0.3}).model()
    measure = partial(pyhf_gvm.measure, plain.data(model), model, poi="mu*")
    ours, names = timed(measure)[0], [f"mu{i * TRUTH_BINS // 3}" for i in range(TIMED_BY_MINOS)]
    fit, intervals, minuit = minos(spec, names)
    for name, own in measure(gaussian=True).quantities.items():
        (low, high), best = own.intervals[0], minuit.values[name]
        gaps = [own.best_fit - best]
        if name in minuit.merrors:
            gaps += [
                best + minuit.merrors[name].lower - low,
                best + minuit.merrors[name].upper - high,
            ]
        assert np.abs(gaps).max() < 0.02 * (high - low), (name, gaps)
    over = "" if len(minuit.merrors) == len(names) else "over "
    theirs = fit + intervals * TRUTH_BINS / TIMED_BY_MINOS
    header("Ours, ε = 0.3 [s]", "Migrad [s]", "One Minos interval [s]", "Minos ÷ ours")
    row(
        f"{ours:.1f}",
        f"{fit:.1f}",
        f"{over}{intervals / TIMED_BY_MINOS:.0f}",
        f"{over}{theirs / ours:.0f}",
    )


def calibrated_region():
    workspace = pyhf_gvm.Workspace.read(UNFOLDING).with_epsilon({"th_*": 0.4})
    model = workspace.model()
    header("Toys", "Interval [s]", "Region [s]", "Region ÷ interval")
    for title, options in {
        "2,000": {"calctype": "toybased"},
        "to 0.05σ": {"precision": 0.05},
    }.items():
        interval, region = (
            timed(partial(function, workspace.data(model), model, seed=1, **options), 3.0)[0]
            for function in (pyhf_gvm.interval, partial(pyhf_gvm.region, parameters="mu3"))
        )
        row(title, f"{interval:.3f}", f"{region:.2f}", f"{region / interval:.0f}")
