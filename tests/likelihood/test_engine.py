"""The engine against pyhf's logpdf, and its derivatives against finite differences."""

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import built, generated, modifier, normsys, random_point, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.likelihood.bin_covariance import BinCovariance
from pyhf_gvm.likelihood.matrices import Covariance
from pyhf_gvm.numerics.arrays import take
from pyhf_gvm.plugin.binned_problem import as_built

seeds = st.integers(0, 10**6)
# Fourteen bins a channel are enough for per-bin parameters to be eliminated.
sizes = st.sampled_from([None, None, 14])


def engine(spec):
    data, model = built(spec)
    problem, _ = as_built(data, model)
    assert problem.optimizer == "newton", "the sparse engine must cover this model"
    return problem, data, model


def check_derivatives(problem, x, step=1e-6):
    likelihood, count = problem.likelihood, len(x)
    rows = take(problem.data, [0] * count)
    up, down = x + step * np.eye(count), x - step * np.eye(count)
    found = likelihood.derivatives(x[None], problem.data)
    slope = (likelihood.deviance(up, rows) - likelihood.deviance(down, rows)) / (2 * step)
    bend = (likelihood.gradient(up, rows) - likelihood.gradient(down, rows)) / (2 * step)
    np.testing.assert_allclose(found.gradient[0], slope, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(found.hessian.dense(0), bend, rtol=1e-5, atol=1e-4)


@given(seeds, sizes)
def test_engine_equals_pyhf(seed, bins):
    plain = pyhf_gvm.Workspace(generated(seed, bins)).without_epsilon()
    problem, data, model = engine(plain)
    theirs, likelihood = pyhf.Workspace(plain).model(validate=False), problem.likelihood
    x = random_point(model, np.random.default_rng(seed))
    ours = likelihood.deviance(x[None], problem.data)[0] + likelihood.saturated(problem.data)
    assert ours == pytest.approx(-2 * theirs.logpdf(x, data)[0], rel=1e-11)
    np.testing.assert_allclose(
        likelihood.response.expected(x[None])[0], theirs.expected_actualdata(x), rtol=1e-12
    )


@given(seeds, sizes)
def test_engine_equals_logpdf_with_epsilon(seed, bins):
    problem, data, model = engine(generated(seed, bins))
    x, likelihood = random_point(model, np.random.default_rng(seed)), problem.likelihood
    ours = likelihood.deviance(x[None], problem.data)[0] + likelihood.saturated(problem.data)
    assert ours == pytest.approx(-2 * model.logpdf(x, data)[0], rel=1e-11)


@given(seeds, sizes)
def test_derivatives(seed, bins):
    problem, _, model = engine(generated(seed, bins))
    check_derivatives(problem, random_point(model, np.random.default_rng(seed)))


@given(seeds)
def test_derivatives_where_factors_are_zero(seed):
    problem, _, model = engine(generated(seed))
    x = random_point(model, np.random.default_rng(seed))
    x[model.config.poi_index] = x[model.config.par_slice("free").start] = 0.0
    check_derivatives(problem, x)


def test_derivatives_where_factors_are_negative():
    steep = sample("steep", [0.5], normsys("steep", 100, 0.01), modifier("k", "normfactor"))
    problem, _, model = engine(workspace([90], signal([5]), sample("b", [100]), steep))
    x = np.array([{"mu": -1.5, "k": 1.2, "steep": -0.25}[name] for name in model.config.par_names])
    assert model.main_model.expected_data(x, return_by_sample=True)[2, 0] < 0
    check_derivatives(problem, x)


def test_staterror_across_channels_follows_pyhf():
    spec = generated(3)
    for channel in spec["channels"]:
        for entry in channel["samples"]:
            for found in entry["modifiers"]:
                found["name"] = "stat" if found["type"] == "staterror" else found["name"]
    problem, _, model = engine(spec)
    x = random_point(model, np.random.default_rng(0))
    ours = problem.likelihood.response.expected(x[None])[0]
    np.testing.assert_allclose(ours, model.expected_actualdata(x), rtol=1e-12)


@given(seeds, sizes)
def test_excursions_equal_moving_one_parameter(seed, bins):
    problem, _, model = engine(generated(seed, bins))
    rng, response = np.random.default_rng(seed), problem.likelihood.on_numpy().response
    x = np.array([random_point(model, rng) for _ in range(2)])
    every = np.arange(x.shape[1])
    values = x[:, :, None] + rng.normal(size=(*x.shape, 3))
    excursions = response.excursions(x, every, values)
    changes = excursions.changes(np.ones_like(every), every)
    for trial in range(3):
        moved = np.where(np.eye(len(every), dtype=bool), values[1, :, trial], x[1])
        wanted = response.expected(moved) - response.expected(x[[1]])
        np.testing.assert_allclose(changes[:, trial], wanted, atol=1e-9)
    weights = rng.normal(size=(2, changes.shape[2], 4))
    np.testing.assert_allclose(excursions.weighted(weights)[1], changes @ weights[1], atol=1e-8)


def test_schur_complement_equals_dense_algebra():
    problem, _, model = engine(generated(1, bins=14))
    assert problem.likelihood.response.layout.local.size
    x = random_point(model, np.random.default_rng(1))[None]
    matrix, every = problem.likelihood.information(x, problem.data.variance), np.arange(x.size)
    inverse = np.linalg.inv(matrix.dense(0))
    solved, definite = matrix.solve(np.array([0]), np.zeros_like(x), x)
    assert definite.all()
    np.testing.assert_allclose(solved[0], inverse @ x[0], rtol=1e-8)
    covariance = Covariance(matrix, np.ones(x.size, bool))
    np.testing.assert_allclose(covariance.block(every, every), inverse, atol=1e-10)
    np.testing.assert_allclose(covariance.variances, np.diag(inverse), rtol=1e-8)


def test_negative_yields_are_impossible_not_nan():
    problem, _, _ = engine(workspace([0, 3], signal([1, 1]), sample("b", [1, 5])))
    with np.errstate(all="ignore"):
        values = problem.likelihood.deviance(np.array([[-2.0], [-9.0]]), take(problem.data, [0, 0]))
    assert np.isposinf(values).all()


@given(seeds)
def test_the_covariance_from_the_bins_equals_the_inverse_information(seed):
    spec = generated(seed)
    spec["channels"][0]["samples"][1]["modifiers"] += [normsys(f"n{i}", 1.05) for i in range(50)]
    spec = pyhf_gvm.Workspace(spec).prune(modifiers=["free"])
    problem, _, model = engine(spec)
    x, likelihood = random_point(model, np.random.default_rng(seed))[None], problem.likelihood
    floating, variances = np.arange(x.size) != 2, 1.5 * problem.data.variance
    found, free = likelihood.covariance(x, variances[0], floating), np.flatnonzero(floating)
    wanted = np.linalg.inv(likelihood.information(x, variances).dense(0)[np.ix_(free, free)])
    assert isinstance(found, BinCovariance)
    np.testing.assert_allclose(found.block(free, free), wanted, atol=1e-10)
    np.testing.assert_allclose(found.variances[free], np.diag(wanted), rtol=1e-8)
