"""Generated models of the sizes that the published ones lack. Only numpy is needed here."""

import numpy as np


def precision_fit(bins, systematics, seed=1):
    """A precision measurement: many bins, 10⁸ events, and every systematic on every bin.

    The expected counts are μ × peak + bulk + pulls @ shifts, with unit Gaussian constraints.
    """
    rng = np.random.default_rng(seed)
    x = (np.arange(bins) + 0.5) / bins
    bulk = 1e8 / bins * (1.5 - x)
    peak = 0.01 * bulk * np.exp(-0.5 * ((x - 0.4) / 0.05) ** 2)
    shifts = bulk * _relative_shifts(rng, x, systematics)
    data = rng.poisson(peak + bulk + rng.standard_normal(systematics) @ shifts).astype(float)
    return {"peak": peak, "bulk": bulk, "shifts": shifts, "data": data}


def _relative_shifts(rng, x, systematics):
    """Smooth shapes of falling size, as from theory, and some noise, as from calibrations."""
    phases = np.pi * np.outer(rng.uniform(0, 40, systematics), x)
    waves = np.cos(phases + rng.uniform(0, 6.28, (systematics, 1)))
    sizes = 3e-3 / (1 + np.arange(systematics))[:, None] ** 0.7
    return sizes * waves + 5e-5 * rng.standard_normal((systematics, len(x)))


def five_processes(bins, systematics, seed=1):
    """The same with five processes: their yields, their logarithmic shifts, and the data."""
    rng = np.random.default_rng(seed)
    x = (np.arange(bins) + 0.5) / bins
    bulk = 1e8 / bins * (1.5 - x)
    yields = {"peak": 0.01 * bulk * (np.exp(-0.5 * ((x - 0.4) / 0.05) ** 2) + 1e-3)}
    yields |= {f"bulk{k}": bulk * (0.25 + 0.1 * np.cos((k + 1) * x + k)) for k in range(4)}
    shifts = {name: _relative_shifts(rng, x, systematics) for name in yields}
    pulls = rng.standard_normal(systematics)
    expected = sum(own * np.exp(pulls @ shifts[name]) for name, own in yields.items())
    return yields, shifts, rng.poisson(expected).astype(float)


def _modifier(name, kind, data=None, **more):
    return {"name": name, "type": kind, "data": data, **more}


def _workspace(channels, counts, parameters=(), version="1.0.0"):
    return {
        "version": version,
        "channels": [{"name": name, "samples": own} for name, own in channels.items()],
        "observations": [{"name": name, "data": own} for name, own in counts.items()],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": list(parameters)}}],
    }


def precision_workspace(peak, bulk, shifts, data):
    modifiers = [
        _modifier(f"s{k}", "histosys", {"hi_data": bulk + own, "lo_data": bulk - own})
        for k, own in enumerate(shifts)
    ]
    samples = [
        {"name": "peak", "data": peak, "modifiers": [_modifier("mu", "normfactor")]},
        {"name": "bulk", "data": bulk, "modifiers": modifiers},
    ]
    return _workspace({"c": samples}, {"c": data})


def combination(channels=200, parameters=3000, bins=10, processes=6, seed=1):
    """Like a Higgs combination: a few systematics act everywhere, and most in one channel."""
    rng, x = np.random.default_rng(seed), (np.arange(bins) + 0.5) / bins
    common = parameters // 15
    each = (parameters - common) // channels
    found, counts = {}, {}
    for channel in range(channels):
        names = [f"common{k}" for k in rng.choice(common, common // 5, replace=False)]
        names += [f"c{channel}_{k}" for k in range(each)]
        size, samples = 10 ** rng.uniform(1, 3.5), []
        for process in range(processes):
            shape = np.exp(-rng.uniform(0, 4) * x) if process else 0.03 * x**2
            data, modifiers = size * rng.uniform(0.2, 1) * shape, []
            for name in (name for name in names if rng.random() < 0.5):
                effect = rng.uniform(0.005, 0.08) * rng.choice([-1, 1])
                skew = rng.uniform(0.7, 1.3)
                if rng.random() < 0.7:
                    ends = {"hi": 1 + effect, "lo": 1 - skew * effect}
                    modifiers.append(_modifier(name, "normsys", ends))
                else:
                    shift = effect * data * np.cos(rng.uniform(1, 6) * x + rng.uniform(0, 6.3))
                    ends = {"hi_data": data + shift, "lo_data": data - skew * shift}
                    modifiers.append(_modifier(name, "histosys", ends))
            modifiers += [] if process else [_modifier("mu", "normfactor")]
            samples.append({"name": f"process{process}", "data": data, "modifiers": modifiers})
        found[f"channel{channel}"] = samples
        expected = sum(own["data"] * rng.normal(1, 0.05) for own in samples)
        counts[f"channel{channel}"] = rng.poisson(expected)
    return _workspace(found, counts)


def formula_in_each_bin(bins, as_channels, seed=1):
    """A peak on a falling function of two parameters, in one channel or in one for each bin."""
    rng, x = np.random.default_rng(seed), (np.arange(bins) + 0.5) / bins
    peak, flat = 30 * np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2), np.full(bins, 500.0)
    texts = [f"norm * exp(-slope * {own!r})" for own in x.tolist()]
    data = rng.poisson(peak + 1.1 * flat * np.exp(-2.2 * x))

    def samples(where, formula):
        falling = _modifier("falling", "normfactor", formula=formula)
        return [
            {"name": "peak", "data": peak[where], "modifiers": [_modifier("mu", "normfactor")]},
            {"name": "background", "data": flat[where], "modifiers": [falling]},
        ]

    settings = [{"name": "norm", "inits": [1.0]}, {"name": "slope", "inits": [2.0]}]
    if not as_channels:
        return _workspace({"c": samples(slice(None), texts)}, {"c": data}, settings, "1.2.0")
    channels = {f"bin{i}": samples([i], text) for i, text in enumerate(texts)}
    return _workspace(channels, {f"bin{i}": data[[i]] for i in range(bins)}, settings, "1.1.0")


def card_with_a_formula_in_each_bin(bins, seed=1):
    """The same as a datacard, with a channel and a ``rateParam`` for each bin."""
    rng, x = np.random.default_rng(seed), (np.arange(bins) + 0.5) / bins
    peak = 30 * np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2) + 0.01
    data, names = rng.poisson(peak + 550 * np.exp(-2.2 * x)), [f"bin{i}" for i in range(bins)]
    lines = ["imax *", "jmax *", "kmax *", "bin " + " ".join(names)]
    lines += ["observation " + " ".join(map(str, data)), "bin " + " ".join(np.repeat(names, 2))]
    lines += ["process" + " peak background" * bins, "process" + " 0 1" * bins]
    lines += ["rate " + " ".join(f"{own} 500" for own in peak), "lumi lnN" + " 1.02 -" * bins]
    lines += ["norm extArg 1 [0,10]", "slope extArg 2 [0,10]"]
    for name, own in zip(names, x.tolist(), strict=True):
        lines.append(f"f_{name} rateParam {name} background @0*exp(-@1*{own!r}) norm,slope")
    return "\n".join(lines)
