"""Users' own builders and appliers decide the likelihood, whatever their names."""

import json

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyhf.modifiers import histfactory_set
from redist import modifier as redist
from support import generated, histosys, lowest_twice_nll, modifier, normsys, sample, signal

import pyhf_gvm


class Symmetrised(histfactory_set["histosys"][0]):
    def collect(self, thismod, nom):
        found = super().collect(thismod, nom)
        found["lo_data"] = [2 * n - hi for n, hi in zip(nom, found["hi_data"], strict=True)]
        return found


class OneSided(histfactory_set["normsys"][1]):
    def apply(self, pars):
        return super().apply(abs(pars))


class RootBuilder:
    """It has no parameter of its own."""

    is_shared = True

    def __init__(self, config):
        self.required_parsets, self.samples = {}, set()

    def append(self, key, channel, sample, thismod, defined_samp):
        self.samples |= {sample} if thismod else set()

    def finalize(self):
        return self.samples


class Root:
    """√μ, whose slope is infinite at 0."""

    name, op_code = "root", "multiplication"

    def __init__(self, modifiers, pdfconfig, builder_data, batch_size=None):
        self.config, self.scaled = pdfconfig, np.isin(pdfconfig.samples, list(builder_data))

    def apply(self, pars):
        factors = np.ones((1, len(self.scaled), 1, self.config.nmaindata))
        factors[0, self.scaled] = np.sqrt(pars[self.config.par_slice("mu")][0])
        return factors


NORM = sample("background", [50, 40], normsys("source", 1.1, 0.9))
SHAPE = sample("background", [50, 40], histosys("source", [60, 48], [49, 39.5]))
CASES = {
    "symmetrised": ([SHAPE], {"histosys": (Symmetrised, histfactory_set["histosys"][1])}, 0.2254),
    "one-sided": ([NORM], {"normsys": (histfactory_set["normsys"][0], OneSided)}, 0.008167),
    # pyhf gives this with Minuit. Its scipy optimizer stops 0.1 above the minimum, at 0.003537.
    "interference": (
        [NORM, sample("cross", [6, 3], modifier("r", "root"))],
        {"root": (RootBuilder, Root)},
        0.003374,
    ),
}


def arguments(name, cls=pyhf.Model, parameters=()):
    samples, own, _ = CASES[name]
    spec = {"channels": [{"name": "SR", "samples": [signal([5, 10]), *samples]}]}
    spec["parameters"] = list(parameters)
    model = cls(spec, modifier_set=histfactory_set | own, poi_name="mu", validate=False)
    return [35, 33, *model.config.auxdata], model


@pytest.mark.parametrize("name", CASES)
def test_cls_is_that_of_the_users_model(name, engine):
    assert pyhf_gvm.hypotest(1, *arguments(name)).cls_obs == pytest.approx(CASES[name][2], rel=2e-4)
    data, model = arguments(name, pyhf_gvm.Model, [{"name": "source", "epsilon": 0.3}])
    result = pyhf_gvm.hypotest(1, data, model)
    assert result.epsilon == {"source": 0.3}
    ratio = lowest_twice_nll(data, model, 1.0) - lowest_twice_nll(data, model, 0.0)
    assert result.statistic == pytest.approx(ratio, abs=1e-3)


def test_pyhf_agrees_on_the_interference_with_minuit():
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-6))
    try:
        assert pyhf.infer.hypotest(1, *arguments("interference")) == pytest.approx(
            0.003374, rel=2e-4
        )
    finally:
        pyhf.set_backend("numpy", "scipy")


def altered(rng):
    """A stock builder with one entry of one sample changed, or an applier that bends one side."""
    kind, key = [
        ("histosys", "lo_data"),
        ("histosys", "hi_data"),
        ("normsys", "lo"),
        ("normsys", "hi"),
        ("staterror", "uncrt"),
        ("normsys", None),
    ][rng.integers(6)]
    builder, applier = histfactory_set[kind]
    factor = rng.uniform(1.02, 1.1)

    class Builder(builder):
        def collect(self, thismod, nom):
            found = super().collect(thismod, nom)
            if thismod:
                found[key] = [found[key][0] * factor, *found[key][1:]]
            return found

    class Applier(applier):
        def apply(self, pars):
            return super().apply(pars + (factor - 1) * np.minimum(pars, 0) ** 2)

    return {kind: (Builder, applier) if key else (builder, Applier)}


@given(st.integers(0, 10**6))
def test_altered_builders_against_logpdf_at_our_best_fit(seed):
    rng, space = np.random.default_rng(seed), pyhf_gvm.Workspace(generated(seed, bins=1))
    space = space if seed % 2 else space.without_epsilon()
    model = space.model(modifier_set=histfactory_set | altered(rng))
    data = space.data(model)
    result = pyhf_gvm.fit(data, model, fix={"mu": 2})
    assert result.twice_nll == pytest.approx(
        -2 * model.logpdf(result.parameters, data)[0], abs=1e-6
    )


@pytest.fixture
def reweighting():
    """Reweights a flat spectrum by a free rate and a constrained slope."""
    parameters = {
        "rate": {"inits": (1.0,), "bounds": ((0.0, 10.0),), "paramset_type": "unconstrained"},
        "slope": {
            "inits": (0.0,),
            "bounds": ((-5.0, 5.0),),
            "paramset_type": "constrained_by_normal",
        },
    }
    migrations = np.array([[8.0, 2.0], [3.0, 9.0]])
    return redist.Modifier(parameters, sloped, np.ones_like, migrations, [np.arange(3.0)])


def sloped(x, rate=1.0, slope=0.0):
    return rate * (1 + 0.15 * slope * (x - 1))


def reinterpreted(reweighting):
    spec = {"channels": [{"name": "SR", "samples": [sample("signal", [10, 12]), NORM]}]}
    own = modifier("theory", "custom", {"expr": "custom_weight_fn"})
    plain = pyhf.Model(spec, poi_name=None)
    return redist.add_to_model(
        plain, ["SR"], ["signal"], reweighting.expanded_pyhf, own, poi_name="rate"
    )


def test_a_parameter_of_redist_as_the_poi(reweighting):
    model = reinterpreted(reweighting)
    data = [58, 44, *model.config.auxdata]
    ours = pyhf_gvm.hypotest(1, data, model).cls_obs
    assert ours == pytest.approx(float(pyhf.infer.hypotest(1, data, model)), rel=1e-3)


def test_epsilon_on_a_parameter_of_redist(reweighting, tmp_path):
    spec = {**reinterpreted(reweighting).spec, "parameters": [{"name": "slope", "epsilon": 0.4}]}
    options = {"modifier_set": reweighting.expanded_pyhf, "validate": False, "poi_name": "rate"}
    model = pyhf_gvm.Model(spec, **options)
    data = [50, 75, *model.config.auxdata]
    result = pyhf_gvm.fit(data, model)
    assert result.epsilon == {"slope": 0.4}
    assert result.twice_nll == pytest.approx(lowest_twice_nll(data, model), abs=1e-4)
    with pytest.raises(pyhf_gvm.InputError, match="no constraint"):
        pyhf_gvm.Model({**spec, "parameters": [{"name": "rate", "epsilon": 0.4}]}, **options)

    # As docs/workspaces.md says: what redist loads is Gaussian, until it is built again.
    redist.save(tmp_path / "saved.json", model.spec, [reweighting])
    assert "epsilon" in json.dumps(json.loads((tmp_path / "saved.json").read_text()))
    loaded = redist.load(tmp_path / "saved.json", sloped, np.ones_like, poi_name="rate")
    assert loaded.logpdf(result.parameters, data) != pytest.approx(-result.twice_nll / 2)
    assert pyhf_gvm.fit(data, pyhf_gvm.Model(loaded.spec, **options)) == result
