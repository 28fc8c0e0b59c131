"""The terms of schema 1.1.0: against closed forms, finite differences, ``logpdf`` and toys."""

import json
import pickle

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood.test_engine import check_derivatives
from support import (
    histosys,
    modifier,
    normsys,
    problem_of,
    random_point,
    sample,
    signal,
    with_every_term,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.fitting.search.source_scans import predicted_minima
from pyhf_gvm.numerics.runtime import numerics

seeds, sizes = st.integers(0, 10**6), st.sampled_from([None, None, 14])


def extended(*arguments, **keywords):
    return pyhf_gvm.Workspace(workspace(*arguments, **keywords) | {"version": "1.1.0"})


@settings(max_examples=10)
@given(seeds, sizes)
def test_value_and_derivatives(engine, seed, bins):
    space = with_every_term(seed, bins)
    model, problem = space.model(), problem_of(space)
    x, likelihood = random_point(model, np.random.default_rng(seed)), problem.likelihood
    ours = likelihood.deviance(x[None], problem.data)[0] + likelihood.saturated(problem.data)
    assert ours == pytest.approx(-2 * model.logpdf(x, space.data(model))[0], rel=1e-11)
    check_derivatives(problem, x)


def check_kernel(problem, x):
    ours, theirs = (
        own.likelihood.derivatives(x, own.data) for own in (problem, problem.on_numpy())
    )
    np.testing.assert_allclose(
        problem.likelihood.gradient(x, problem.data), theirs.gradient, 1e-9, 1e-9
    )
    np.testing.assert_allclose(ours.hessian.dense(0), theirs.hessian.dense(0), 1e-9, 1e-9)
    with numerics():
        first = problem.descent(problem.task, problem.start)
        second = problem.on_numpy().descent(problem.task, first.x)
    assert [first.converged, second.converged] == [True, True]
    assert first.deviance == pytest.approx(second.deviance, abs=1e-4)


@settings(max_examples=8)
@given(seeds, sizes)
def test_the_kernel_equals_numpy(seed, bins):
    space = with_every_term(seed, bins)
    check_kernel(problem_of(space), random_point(space.model(), np.random.default_rng(seed))[None])


def test_a_source_of_a_formula_can_take_the_blame(engine):
    """Its second minimum is far from the first, and no modifier has its name."""
    setting = {"name": "t", "constraint": "gaussian", "auxdata": [0], "sigmas": [1], "inits": [0]}
    scaled = sample("b", [100], modifier("f", "normfactor", formula="exp(0.01*t)"))
    space = extended(
        [155], signal([1]), scaled, parameters=[setting | {"bounds": [[-60, 60]], "epsilon": 0.6}]
    )
    problem, t = problem_of(space, fix={"mu": 0}), np.linspace(-5, 50, 110_001)
    x = np.repeat(problem.start, len(t), axis=0)
    x[:, problem.index("t")] = t
    profile = problem.likelihood.deviance(x, problem.data)
    with numerics():
        near = problem.descent(problem.task, problem.start)
        many = np.array([50.0])
        found = predicted_minima(
            problem.likelihood, problem.task, near.x, np.array([[True]]), many, many
        )
    assert near.deviance[0] > profile.min() + 1
    assert found.position[found.rise.argmin()] == pytest.approx(t[profile.argmin()], rel=0.2)
    fit = pyhf_gvm.fit(space, fix={"mu": 0}).to_dict()
    assert fit["mle_parameters"]["t"] == pytest.approx([t[profile.argmin()]], abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "factors"),
    [
        ("linear", [0.0, 0.4, 0.85, 1.05, 1.2]),
        ("parabolic", [0.0, 0.3, 0.875, 1.075, 1.1]),
        ("exponential", [0.7**5, 0.49, 0.7**0.5, 1.1**0.5, 1.21]),
    ],
)
def test_interpolations_of_a_normsys(engine, kind, factors):
    scaled = sample("b", [10], normsys("a", 1.1, 0.7, interpolation=kind)) | {"normsys_floor": 0}
    problem = problem_of(extended([5], signal([1]), scaled))
    x = np.zeros((5, 2))
    x[:, problem.index("a")] = [-5, -2, -0.5, 0.5, 2]
    assert problem.likelihood.response.expected(x)[:, 0] == pytest.approx(10 * np.array(factors))


def test_the_floor_comes_before_the_factors(engine):
    floored = signal([2, 4], histosys("a", [4, 5], [0, 3])) | {"floor": 0}
    problem = problem_of(extended([5, 5], floored, sample("b", [10, 10])))
    x = np.zeros((1, 2))
    x[0, [problem.index("a"), problem.index("mu")]] = -3, -2
    assert problem.likelihood.response.expected(x)[0] == pytest.approx([10, 8])


@pytest.mark.parametrize("seed", range(6))
def test_a_minimum_on_the_corner_of_a_floor(engine, seed):
    """A deficit pushes two shifts of an empty sample down, but only as far as its floor."""
    rng = np.random.default_rng(seed)
    up, pull = rng.uniform(2, 4, 2), rng.uniform(0.5, 1, 2)
    shifts = [
        histosys(n, [u, 20 + p], [-u, 20 - p]) for n, u, p in zip("ab", up, pull, strict=True)
    ]
    space = extended(
        [2, 22], signal([1, 1]), sample("b", [10, 0]), sample("c", [0, 20], *shifts) | {"floor": 0}
    )
    # On the corner, a = −b × up[1] / up[0].
    b = np.linspace(-1, 1, 200_001)
    a = -b * up[1] / up[0]
    second = 20 + a * pull[0] + b * pull[1]
    best = (a**2 + b**2 + 2 * (second - 22 * np.log(second))).argmin()
    fit = pyhf_gvm.fit(space, fix={"mu": 0}).to_dict()["mle_parameters"]
    assert [*fit["a"], *fit["b"]] == pytest.approx([a[best], b[best]], abs=2e-4)


def nearly_linear(space):
    """With many events and small, nearly symmetric variations, as the expansion assumes."""
    spec = json.loads(json.dumps(space))
    for entry in (entry for channel in spec["channels"] for entry in channel["samples"]):
        nominal = np.array(entry["data"])
        for own in (own for own in entry["modifiers"] if own["data"]):
            if own["type"] == "normsys":
                own["data"] = {"hi": own["data"]["hi"] ** 0.1, "lo": own["data"]["hi"] ** -0.095}
            elif own["type"] == "histosys":
                up = 0.1 * (own["data"]["hi_data"] - nominal)
                ends = 1000 * (nominal + up), 1000 * (nominal - 0.95 * up)
                own["data"] = {"hi_data": ends[0].tolist(), "lo_data": ends[1].tolist()}
            else:
                own["data"] = [100 * error for error in own["data"]]
        entry |= {"data": (1000 * nominal).tolist()} | ({"floor": 0} if "floor" in entry else {})
    settings = {own["name"]: own for own in spec["measurements"][0]["config"]["parameters"]}
    settings["k"] |= {"auxdata": [4000], "factors": [4000]}
    return pyhf_gvm.Workspace(spec)


@pytest.mark.long
def test_the_bartlett_factor_is_the_mean_of_toys():
    space = nearly_linear(with_every_term(3, bins=2, epsilon=0.2))
    space = space.with_epsilon({"stat_Z": 0.2, "shape_A": 0.2, "k": 0.2})
    options = {"fix": {"loose": 0}, "bounds": {"mu": (-10, 10)}, "asimov": 1}
    analytic = pyhf_gvm.interval(space, **options)
    toys = pyhf_gvm.interval(space, correction="bartlett-mc", ntoys=6000, seed=1, **options)
    assert toys.toy_failures == 0
    assert analytic.bartlett_factor > 1 + 4 * toys.bartlett_factor_error
    assert toys.bartlett_factor == pytest.approx(
        analytic.bartlett_factor, abs=3 * toys.bartlett_factor_error
    )


def test_the_pool_agrees_with_plain_toys():
    space = with_every_term(5, bins=1, epsilon=0.2).prune(channels=["A"])
    options = {"seed": 2, "fix": {"loose": 0}, "calctype": "toybased"}
    pooled = pyhf_gvm.upper_limit(space, precision=0.1, only="observed", **options)
    plain = pyhf_gvm.hypotest(pooled.limit_obs, space, ntoys=600, **options)
    assert plain.cls_obs == pytest.approx(0.05, abs=0.035)


def test_logpdf_in_batches():
    space = with_every_term(1)
    single, batched = space.model(), pickle.loads(pickle.dumps(space.model(batch_size=2)))
    x = np.array([random_point(single, np.random.default_rng(seed)) for seed in (1, 2)])
    problem = problem_of(space)
    wanted = problem.likelihood.deviance(x, problem.data) + problem.likelihood.saturated(
        problem.data
    )
    assert -2 * batched.logpdf(x, space.data(single)) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_jax_differentiates_logpdf(backend):
    import jax

    space = with_every_term(1, bins=1).prune(channels=["A"])
    model, problem = space.model(), problem_of(space)
    x, data = random_point(model, np.random.default_rng(1)), space.data(model)
    slopes = jax.jit(jax.grad(lambda own: -2 * model.logpdf(own, data)[0]))(x)
    np.testing.assert_allclose(
        slopes, problem.likelihood.gradient(x[None], problem.data)[0], 1e-8, 1e-8
    )


def test_masking_keeps_the_new_terms(engine):
    space = with_every_term(2, bins=2)
    masked, pruned = pyhf_gvm.fit(space, mask="Z"), pyhf_gvm.fit(space.prune(channels=["Z"]))
    ours, theirs = (own.to_dict()["mle_parameters"] for own in (masked, pruned))
    assert ours["the rate"] == pytest.approx(theirs["the rate"], abs=1e-4)


def test_edits_keep_the_likelihood():
    space = with_every_term(2, bins=2)
    wanted = pyhf_gvm.fit(space).twice_nll
    renamed = space.rename(modifiers={"a": "x y", "the rate": "r", "mu": "m"}, channels={"A": "B"})
    model = space.model()
    for other in (
        renamed,
        pyhf_gvm.Workspace.sorted(space),
        pyhf_gvm.Workspace.build(model, space.data(model)),
    ):
        assert pyhf_gvm.fit(other).twice_nll == pytest.approx(wanted, abs=1e-5)
    assert renamed.model().epsilon["r"] == 0.3


def test_pyhf_is_never_handed_another_likelihood():
    space = with_every_term(2)
    with pytest.raises(pyhf_gvm.InputError, match=r"a floor .*a formula \('rest', 'root'\)"):
        space.without_epsilon()
    floored = workspace([5], signal([1]), sample("b", [9], histosys("a", [12], [6])) | {"floor": 0})
    with pytest.raises(pyhf_gvm.InputError, match=r"'floor'.*1\.1\.0"):
        pyhf_gvm.Workspace(floored)
    theirs = pyhf.Model({"channels": floored["channels"]}, validate=False, poi_name="mu")
    with pytest.raises(pyhf_gvm.InputError, match="ignores a floor"):
        pyhf_gvm.fit([5, 0], theirs)
