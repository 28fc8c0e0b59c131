"""Model as a pyhf model: densities against scipy, backends, batches, pyhf's own inference."""

import copy
import pickle

import jax
import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import built, example, generated, normsys, random_point, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.plugin.model import table_of


def small(epsilon):
    return workspace([60], signal([10]), sample("b", [50], normsys("s", 1.2, epsilon=epsilon)))


def scipy_logpdf(model, x, data):
    config, aux = model.config, iter(data[model.config.nmaindata :])
    total = stats.poisson.logpmf(data[: config.nmaindata], model.expected_actualdata(x)).sum()
    for name in config.auxdata_order:
        paramset, where = config.param_set(name), config.par_slice(name)
        for offset, (value, width) in enumerate(zip(x[where], paramset.width(), strict=True)):
            epsilon = model.epsilon.get(config.par_names[where.start + offset])
            if paramset.pdf_type == "poisson":
                total += pyhf.tensorlib.poisson_logpdf(next(aux), value * paramset.factors[offset])
            elif epsilon:
                total += stats.t.logpdf(next(aux), 0.5 / epsilon**2, value, width)
            else:
                total += stats.norm.logpdf(next(aux), value, width)
    return float(total)


def test_logpdf_is_student_t(backend):
    data, model = built(generated(5))
    assert isinstance(model, pyhf.Model)
    x = random_point(model, np.random.default_rng(5))
    # jax compiles a whole function much faster than its steps one by one.
    logpdf = jax.jit(model.logpdf) if backend == "jax" else model.logpdf
    ours = float(logpdf(x, np.array(data))[0])
    pyhf.set_backend("numpy")
    assert ours == pytest.approx(scipy_logpdf(model, x, data), rel=1e-12)


def test_batches(backend):
    data, model = built(generated(6))
    _, batched = built(generated(6), batch_size=3)
    rng = np.random.default_rng(6)
    points = np.array([random_point(model, rng) for _ in range(3)])
    ours = np.asarray(batched.logpdf(points, [data] * 3))
    assert batched.make_pdf(pyhf.tensorlib.astensor(points)).sample((2,)).shape == (2, 3, len(data))
    assert pyhf_gvm.fit(data, batched) == pyhf_gvm.fit(data, model)
    pyhf.set_backend("numpy")
    np.testing.assert_allclose(ours, [model.logpdf(x, data)[0] for x in points], rtol=1e-12)


@pytest.mark.parametrize("epsilon", [0.0, 1e-200, 1e-9])
def test_vanishing_epsilon_is_pyhf(epsilon):
    data, model = built(small(epsilon))
    theirs = pyhf.Workspace(pyhf_gvm.Workspace(small(0)).without_epsilon()).model()
    assert model.logpdf([1.3, 3.0], data) == pytest.approx(
        theirs.logpdf([1.3, 3.0], data), rel=1e-14
    )
    np.testing.assert_allclose(model.config.suggested_bounds(), theirs.config.suggested_bounds())


@pytest.mark.parametrize("epsilon", [0.003, 0.0111, 0.0113, 0.05, 2.0])
def test_normalisation_on_both_sides_of_the_series(epsilon):
    _, model = built(small(epsilon))
    ours = model.constraint_logpdf(np.array([0.0]), np.array([1.0, 1.7]))
    assert ours == pytest.approx(stats.t.logpdf(1.7, 0.5 / epsilon**2), abs=1e-10)


def test_samples_are_student_t():
    _, model = built(small(0.4))
    np.random.seed(1)  # noqa: NPY002 (pyhf draws from the global state)
    draws = model.make_pdf(np.array([1.0, 0.5])).sample((4000,))[:, 1]
    assert stats.kstest(draws, stats.t(0.5 / 0.4**2, 0.5).cdf).pvalue > 0.01
    assert stats.kstest(draws, stats.norm(0.5).cdf).pvalue < 1e-6


def test_default_bounds_widen_to_a_cost_of_25():
    data, model = built(small(0.3))
    bound = model.config.suggested_bounds()[1][1]
    logpdfs = [model.constraint_logpdf(np.array(data[1:]), np.array([1.0, z])) for z in (0, bound)]
    assert 2 * (logpdfs[0] - logpdfs[1]) == pytest.approx(25)
    assert built(small(0.6))[1].config.suggested_bounds()[1] == (-100, 100)


def test_chosen_bounds_stay():
    spec = small(0.6)
    spec["measurements"][0]["config"]["parameters"] = [{"name": "s", "bounds": [[-5, 5]]}]
    assert built(spec)[1].config.suggested_bounds()[1] == [-5, 5]


def test_pyhf_inference_runs_on_our_model(backend):
    data, model = built(small(0.4))
    data[0] = 40
    fitted, value = pyhf.infer.mle.fit(data, model, return_fitted_val=True)
    ours = pyhf_gvm.fit(data, model)
    assert float(value) == pytest.approx(ours.twice_nll, abs=1e-4)
    np.testing.assert_allclose(fitted, ours.parameters, atol=5e-3)
    bounds, init = model.config.suggested_bounds(), model.config.suggested_init()
    statistic = pyhf.infer.test_statistics.qmu_tilde(1.0, data, model, init, bounds, [False] * 2)
    assert float(statistic) == pytest.approx(
        pyhf_gvm.hypotest(1.0, data, model).statistic, abs=1e-4
    )
    assert 0 < float(pyhf.infer.hypotest(1.0, data, model)) < 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_pickling_keeps_epsilon_and_settings(clone):
    data, model = built(example())
    model.config.param_set("JES").suggested_fixed = True
    twin = clone(model)
    assert twin.epsilon == model.epsilon == {"ttbar_theory_shower": 0.6}
    assert pyhf_gvm.fit(data, twin) == pyhf_gvm.fit(data, model)
    original = pyhf_gvm.Workspace(example())
    assert clone(original) == original
    assert clone(original).model().epsilon == model.epsilon


def test_plain_pyhf_model_cannot_drop_epsilon():
    data, model = built(small(0.3))
    with pytest.raises(pyhf_gvm.InputError, match="ignores epsilon"):
        pyhf_gvm.fit(data, pyhf.Model(model.spec, validate=False, poi_name="mu"))


@pytest.mark.parametrize(
    "options",
    [
        {"modifier_settings": {"normsys": {"interpcode": "code1"}}},
        {"clip_sample_data": 25.0},
        {"clip_bin_data": 75.0},
    ],
)
def test_interpolations_and_clipping_are_followed(options):
    background = sample("b", [50, 80], normsys("s", 1.3, 0.85, epsilon=0.3))
    spec = workspace([55, 120], signal([10, 20]), background)
    data, model = built(spec, **options)
    result = pyhf_gvm.fit(data, model)
    # Without gradients, since clipping makes kinks and plateaus.
    value = optimize.brute(
        lambda x: -2 * model.logpdf(x, data)[0], [(0, 4), (-2, 2)], full_output=True
    )[1]
    assert result.method == "newton"
    assert result.twice_nll == pytest.approx(-2 * model.logpdf(result.parameters, data)[0])
    assert result.twice_nll == pytest.approx(value, abs=1e-3)
    assert abs(result.twice_nll - pyhf_gvm.fit(*built(spec)).twice_nll) > 5e-3


def test_a_users_own_modifier_is_followed():
    builder, applier = pyhf.modifiers.histfactory_set["normfactor"]

    class Squared(applier):
        def apply(self, pars):
            return super().apply(pars) ** 2

    modifiers = {**pyhf.modifiers.histfactory_set, "normfactor": (builder, Squared)}
    spec = small(0.3)
    spec["observations"][0]["data"] = [90]
    ours, linear = built(spec, modifier_set=modifiers), built(spec)
    ends = np.array(pyhf_gvm.interval(*ours).intervals)
    np.testing.assert_allclose(ends**2, pyhf_gvm.interval(*linear).intervals, rtol=1e-4)


@given(st.integers(0, 10**6))
def test_parameters_are_pyhfs_although_its_tables_are_built_late(seed):
    spec = pyhf_gvm.Workspace(generated(seed)).without_epsilon()
    ours, theirs = pyhf_gvm.Workspace(spec).model(), spec.model(validate=False)
    table = table_of(ours)
    assert not {"main_model", "_config"} & vars(ours).keys()
    for name in ("par_names", "auxdata", "auxdata_order", "modifiers", "samples", "poi_index"):
        assert getattr(table, name) == getattr(ours.config, name) == getattr(theirs.config, name)
    for name in ours.config.par_order:
        assert vars(ours.config.param_set(name)) == vars(theirs.config.param_set(name))
    x, data = random_point(ours, np.random.default_rng(seed)), spec.data(theirs)
    assert ours.logpdf(x, data) == theirs.logpdf(x, data)


@pytest.mark.parametrize("command", ["fit", "interval", "hypotest", "breakdown", "yields"])
def test_our_commands_build_none_of_pyhfs_classes(command, monkeypatch):
    monkeypatch.setattr(pyhf.Model, "__init__", lambda *_, **__: pytest.fail("built"))
    arguments = [1.0] * (command == "hypotest")
    assert getattr(pyhf_gvm, command)(*arguments, pyhf_gvm.Workspace(small(0.3))).to_dict()


def test_later_edits_do_not_reach_a_model():
    spec = pyhf_gvm.Workspace(small(0.3))
    model, (data, untouched) = spec.model(), built(small(0.3))
    for edited in (spec, model.spec):
        edited["channels"][0]["samples"][1]["data"][0] *= 2
    assert pyhf_gvm.fit(data, model) == pyhf_gvm.fit(data, untouched)
    x = model.config.suggested_init()
    assert model.logpdf(x, data) == untouched.logpdf(x, data)
