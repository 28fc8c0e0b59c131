"""A card with every term: against finite differences, ``logpdf`` and toys."""

import numpy as np
import pytest
from cards import every_term
from likelihood.test_engine import check_derivatives
from likelihood.test_new_terms import check_kernel
from support import problem_of, random_point

import pyhf_gvm
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.likelihood.cells import ADDED, IN_QUADRATURE


def card(folder, seed, epsilon=0.3, **keywords):
    return pyhf_gvm.Workspace.read(every_term(folder, seed, **keywords)).with_epsilon(
        {"*": epsilon}
    )


def point(space, seed):
    x = random_point(space.model(), np.random.default_rng(seed))
    return problem_of(space).task.clip(x[None])[0] * 0.999


@pytest.mark.parametrize("seed", range(5))
def test_value_and_derivatives(engine, tmp_path, seed):
    space = card(tmp_path, seed)
    model, problem, x = space.model(), problem_of(space), point(space, seed)
    likelihood = problem.likelihood
    ours = likelihood.deviance(x[None], problem.data)[0] + likelihood.saturated(problem.data)
    assert ours == pytest.approx(-2 * model.logpdf(x, space.data(model))[0], rel=1e-11)
    check_derivatives(problem, x)
    shaping = likelihood.response.cells.shaping
    assert {ADDED, IN_QUADRATURE} <= set(shaping.role)
    assert [shaping.logarithmic.any(), (shaping.weight != 1).any()] == [True, True]


def test_derivatives_on_a_floor(engine, tmp_path):
    space = card(tmp_path, 1)
    problem, x = problem_of(space), point(space, 1)
    x[problem.index("jes")] = -3.0
    assert problem.likelihood.response.is_clipped(x[None])[0]
    check_derivatives(problem, x)


@pytest.mark.parametrize("seed", range(4))
def test_the_kernel_equals_numpy(tmp_path, seed):
    space = card(tmp_path, seed)
    check_kernel(problem_of(space), point(space, seed)[None])


@pytest.mark.long
def test_the_bartlett_factor_is_the_mean_of_toys(tmp_path):
    space = card(tmp_path, 2, 0.2, is_nearly_linear=True).with_epsilon({"prop_binmc_bin0": 0.2})
    options = {"bounds": {"free": (-9, 9), "tilt": (-90, 90)}, "asimov": 1}
    analytic = pyhf_gvm.interval(space, **options)
    toys = pyhf_gvm.interval(space, correction="bartlett-mc", ntoys=8000, seed=1, **options)
    assert toys.toy_failures == 0
    assert analytic.bartlett_factor > 1 + 3 * toys.bartlett_factor_error
    assert toys.bartlett_factor == pytest.approx(
        analytic.bartlett_factor, abs=3 * toys.bartlett_factor_error
    )


def test_toys_draw_every_auxiliary_measurement(tmp_path):
    problem = problem_of(card(tmp_path, 0, epsilon=0), fix={"tilt": 0})
    constraints, x = problem.likelihood.constraints, problem.nominal()
    toys = GeneratingValues.at(problem, x, []).toys(problem, 4000, np.random.SeedSequence(1))
    pulls = (toys.aux - problem.data.aux) / constraints.sigma
    assert pulls.std(axis=0) == pytest.approx(1, abs=0.06)
    assert pulls.mean(axis=0) == pytest.approx(0, abs=0.15)
    counts = toys.aux[:, constraints.poisson] * constraints.rate
    assert counts == pytest.approx(counts.round())
    assert {"side", "mult", "prop_binmc_bin3_qcd"} <= {
        *np.array(constraints.names)[constraints.poisson]
    }


@pytest.mark.long
def test_the_pool_agrees_with_plain_toys(tmp_path):
    space = card(tmp_path, 3, 0.2).prune(channels=["long", "short"])
    options = {"seed": 2, "calctype": "toybased"}
    pooled = pyhf_gvm.upper_limit(space, precision=0.04, only="observed", **options)
    plain = pyhf_gvm.hypotest(pooled.limit_obs, space, ntoys=5000, **options)
    assert plain.cls_obs == pytest.approx(0.05, abs=0.015)
