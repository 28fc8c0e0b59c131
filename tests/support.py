"""Small workspaces for tests, and access to the reference values and the published inputs."""

import itertools
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pyhf
import pytest
from scipy import optimize, special

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from
from pyhf_gvm.documents.input_warnings import CODES

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
REFERENCE = ROOT / "tests" / "reference"
EXAMPLE = ROOT / "examples" / "search.json"


def realdata(test):
    absent = not (SHARED / "workspaces").is_dir()
    skip = pytest.mark.skipif(absent, reason="the published inputs in ../shared are not here")
    return pytest.mark.realdata(skip(test))


def reference(name):
    return json.loads((REFERENCE / name).read_text())


def case(name):
    return json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())


def example():
    return json.loads(EXAMPLE.read_text())


def built(spec, rules=None, **options):
    """(data, model), in the order that the functions take them."""
    workspace = pyhf_gvm.Workspace(spec)
    workspace = workspace.with_epsilon(rules) if rules else workspace
    model = workspace.model(**options)
    return workspace.data(model), model


def problem_of(workspace, **options):
    return problem_from(workspace, None, options)


@cache
def published_spec(name):
    return pyhf_gvm.Workspace.read(SHARED / "workspaces" / f"{name.split('.')[0]}.json.gz")


def published(name, epsilon=0):
    return built(published_spec(name), {"*": epsilon} if epsilon else None)


def codes(result):
    return {warning.code for warning in result.warnings}


def modifier(name, kind, data=None, **more):
    return {"name": name, "type": kind, "data": data, **more}


def normsys(name, hi, lo=None, **more):
    return modifier(name, "normsys", {"hi": hi, "lo": 1 / hi if lo is None else lo}, **more)


def histosys(name, hi, lo, **more):
    return modifier(name, "histosys", {"hi_data": list(hi), "lo_data": list(lo)}, **more)


def sample(name, data, *modifiers):
    return {"name": name, "data": list(data), "modifiers": list(modifiers)}


def signal(data, *modifiers):
    return sample("signal", data, modifier("mu", "normfactor"), *modifiers)


def workspace(observed, *samples, parameters=(), **config):
    """One channel, called SR."""
    return {
        "channels": [{"name": "SR", "samples": list(samples)}],
        "observations": [{"name": "SR", "data": list(observed)}],
        "measurements": [
            {"name": "m", "config": {"poi": "mu", "parameters": list(parameters), **config}}
        ],
        "version": "1.0.0",
    }


def formula(text, name="formula"):
    return modifier(name, "normfactor", formula=text)


def with_formulas(observed, *samples, **more):
    return pyhf_gvm.Workspace(workspace(observed, *samples, **more) | {"version": "1.1.0"})


def single_measurement(epsilon, value=0.0):
    """A count so large that μ = ``value`` ± 1 is measured with one linear systematic alone."""
    background, unit = 1e12, 1e9
    shift = histosys("s", [background + unit], [background - unit], epsilon=epsilon)
    return workspace(
        [background + value * unit],
        signal([unit]),
        sample("background", [background], shift),
        parameters=[
            {"name": "mu", "bounds": [[-500, 500]]},
            {"name": "s", "bounds": [[-400, 400]]},
        ],
    )


def generated(seed, bins=None):
    """A random workspace with all seven modifier types, and ε on most constraints."""
    rng = np.random.default_rng(seed)
    size = bins or int(rng.integers(1, 4))

    def epsilon(name):
        return {"epsilon": {"a": 0.3, "b": 0.0, "c": 0.7, "d": 0.15}[name]}

    channels, observations = [], []
    for channel in ["Z", "A", "M"][: rng.integers(2, 4)]:
        samples = []
        for name in ("signal", "top", "fakes"):
            data = rng.uniform(15, 80, size)
            modifiers = [modifier("lumi", "lumi", epsilon=0.2)] if name != "fakes" else []
            for source in "abcd":
                if rng.random() < 0.6:
                    up, down = rng.uniform(0.8, 1.3, 2).tolist()
                    modifiers.append(normsys(source, up, down, **epsilon(source)))
                if rng.random() < 0.6 or (name, source) == ("top", "a"):
                    up, down = (data * rng.uniform(0.9, 1.1, (2, size))).tolist()
                    modifiers.append(histosys(source, up, down, **epsilon(source)))
            errors = (data * rng.uniform(0.03, 0.15, size)).tolist()
            if name == "signal":
                modifiers += [modifier("mu", "normfactor"), normsys("theory", 1.2)]
            else:
                modifiers.append(modifier(f"stat_{channel}", "staterror", errors, epsilon=0.25))
            if name == "top":
                modifiers.append(modifier(f"shape_{channel}", "shapesys", errors))
            if name == "fakes":
                modifiers.append(modifier("free", "shapefactor"))
            samples.append(sample(name, data.tolist(), *modifiers))
        channels.append({"name": channel, "samples": samples})
        total = np.sum([entry["data"] for entry in samples], axis=0)
        observations.append({"name": channel, "data": rng.poisson(total).tolist()})
    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [0.03], "inits": [1], "bounds": [[0.5, 1.5]]}
    return {
        **workspace([], parameters=[lumi]),
        "channels": channels,
        "observations": observations,
    }


def with_every_term(seed, bins=None, epsilon=0.3):
    """The same with each key of schema 1.1.0, and ε on every Gaussian constraint of a scalar."""
    spec = pyhf_gvm.Workspace(generated(seed, bins)).without_epsilon()
    spec, rng = json.loads(json.dumps(spec)) | {"version": "1.1.0"}, np.random.default_rng(seed)
    kinds = {"normsys": ["exponential", "linear", "parabolic"], "histosys": ["linear", "parabolic"]}
    for channel in spec["channels"]:
        for entry in channel["samples"]:
            for own in entry["modifiers"]:
                if own["type"] in kinds and rng.random() < 0.4:
                    own["interpolation"] = str(rng.choice(kinds[own["type"]]))
        first, top, fakes = channel["samples"]
        top |= {"floor": 0.97 * min(top["data"]), "normsys_floor": 0}
        top["modifiers"] += [
            modifier("rest", "normfactor", formula="1 - 0.1*mu^2/(1 + exp(`the rate`*a))"),
            normsys("b", 1.05, interpolation="polynomial"),
        ]
        first["modifiers"].append(modifier("k", "normfactor"))
        fakes["modifiers"][-1] = modifier("shared", "shapesys", [0.1 * y for y in fakes["data"]])
        fakes["modifiers"].append(modifier("root", "normfactor", formula="sqrt(k)*cos(0.1*d)"))
        fakes["modifiers"].append(normsys("loose", 1.02))
        first["modifiers"].append(normsys("d", 1.01, interpolation="exponential"))

    def constrained(name, kind, aux, **size):
        return {"name": name, "constraint": kind, "auxdata": [aux], **size}

    spec["measurements"][0]["config"]["parameters"] += [
        constrained("the rate", "gaussian", 0.9, sigmas=[0.2]) | {"bounds": [[-5, 5]]},
        constrained("k", "poisson", 40.0, factors=[41.0]),
        constrained("theory", "gaussian", 0.3, sigmas=[1.5]),
        {"name": "loose", "constraint": "none"},
        {"name": "stat_Z", "constraint": "poisson"},
        {"name": "shape_A", "constraint": "gaussian"},
        {"name": "shared", "constraint": "poisson"},
    ]
    return pyhf_gvm.Workspace(spec).with_epsilon({"*": epsilon})


def random_point(model, rng, spread=1.0):
    """Parameters on both sides of |α| = 1, and factors near one."""
    init = np.array(model.config.suggested_init())
    noise = rng.normal(size=len(init)) * spread
    return np.where(init == 0, noise, init * np.exp(0.05 * noise))


def lowest_twice_nll(data, model, mu=None, starts=3):
    """By scipy, on pyhf's tensors, with no bin below zero. Infinite if it finds no such point."""
    poi, data = model.config.poi_index, np.array(data)
    bounds, counts = list(model.config.suggested_bounds()), data[: model.config.nmaindata]
    if mu is not None:
        bounds[poi] = (mu, mu)

    def twice_nll(x):
        # Continued below the edge, which the minimiser may cross on its way.
        rates, least = model.expected_actualdata(x), 1e-3
        safe = np.maximum(rates, least)
        logs = np.log(safe) + (rates - safe) / least
        poisson = counts * logs - rates - special.gammaln(counts + 1)
        return -2 * (poisson.sum() + model.constraint_logpdf(data[len(counts) :], x))

    found, rng = [np.inf], np.random.default_rng(0)
    for start in range(4 * starts):
        if start >= starts and len(found) > 1:  # the further starts are for when all have failed
            break
        x = np.clip(random_point(model, rng, spread=min(start, starts)), *np.transpose(bounds))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = optimize.minimize(
                twice_nll,
                x,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": model.expected_actualdata},
                options={"ftol": 1e-11, "maxiter": 300},
            )
        if (model.expected_actualdata(fit.x) > np.where(counts, 1e-3, -1e-7)).all():
            found.append(float(fit.fun))
    return min(found)


def local_cluster(workers, **options):
    """On loopback, and on ports that are free."""
    import distributed

    own = {"dashboard": False, "dashboard_address": "127.0.0.1:0", **options}
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        silence_logs=50,
        scheduler_kwargs=own,
    )


def signal_points(spec, *axes, scale=lambda *values: values[0]):
    """A patchset on a regular grid, each point of which scales the sample called signal."""
    places = [
        (f"/channels/{i}/samples/{j}/data", entry["data"])
        for i, channel in enumerate(spec["channels"])
        for j, entry in enumerate(channel["samples"])
        if entry["name"] == "signal"
    ]
    patches = [
        {
            "metadata": {"name": f"point_{number}", "values": list(values)},
            "patch": [
                {"op": "replace", "path": path, "value": [scale(*values) * y for y in yields]}
                for path, yields in places
            ],
        }
        for number, values in enumerate(itertools.product(*axes))
    ]
    metadata = {
        "description": "",
        "digests": {"sha256": pyhf.utils.digest(pyhf_gvm.Workspace(spec).without_epsilon())},
        "labels": ["m1", "m2"][: len(axes)],
        "references": {"hepdata": "ins0000000"},
    }
    return {"metadata": metadata, "patches": patches, "version": "1.0.0"}


def without_input_warnings(result):
    """A command's result, as it would be for another file of the same model."""
    if isinstance(result, dict):
        return {key: without_input_warnings(own) for key, own in result.items()}
    if isinstance(result, list):
        return [own for own in result if not (isinstance(own, dict) and own.get("code") in CODES)]
    return result
