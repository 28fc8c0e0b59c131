"""Large models: the dense blocks, the shared factorisation, and the search by probes.

Small models are made to count as large, and are held to what the kernel and Newton's method give.
"""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from cards import every_term
from hypothesis import given
from hypothesis import strategies as st
from likelihood.test_engine import check_derivatives
from support import (
    ROOT,
    codes,
    generated,
    histosys,
    problem_of,
    random_point,
    sample,
    signal,
    with_every_term,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import Draw
from pyhf_gvm.fitting import large_models
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.likelihood import factorisation
from pyhf_gvm.numerics import dense
from pyhf_gvm.numerics.runtime import numerics

sys.path.append(str(ROOT / "benchmarks"))
from generated_models import combination, precision_fit, precision_workspace

seeds = st.integers(0, 10**6)


def spaces(folder, seed):
    yield pyhf_gvm.Workspace(generated(seed, 14))
    yield with_every_term(seed, 14)
    yield pyhf_gvm.Workspace.read(every_term(folder, seed % 5)).with_epsilon({"*": 0.3})


@pytest.mark.parametrize("seed", range(3))
def test_blocks_give_the_value_and_the_derivatives(as_large, tmp_path, seed):
    for space in spaces(tmp_path, seed):
        model, problem = space.model(), problem_of(space)
        likelihood = problem.likelihood
        assert likelihood.response.cells.shifts.blocks
        x = problem.task.clip(random_point(model, np.random.default_rng(seed))[None]) * 0.999
        ours = likelihood.deviance_and_gradient(x, problem.data)[0][0]
        assert ours + likelihood.saturated(problem.data) == pytest.approx(
            -2 * model.logpdf(x[0], space.data(model))[0], rel=1e-11
        )
        check_derivatives(problem, x[0])
        masked = problem_of(space, mask=model.config.channels[0])
        bins = model.config.channel_nbins[model.config.channels[0]]
        np.testing.assert_allclose(
            masked.likelihood.response.expected(x), likelihood.response.expected(x)[:, bins:]
        )


@given(seeds)
def test_a_gram_matrix_with_weights_of_either_sign(seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.normal(size=(200, 300)), rng.normal(size=200)
    rows[64:128, 20:] = 0.0
    matrix = np.eye(300)
    dense.add_gram(matrix, [(rows[:150], weights[:150]), (rows[150:], weights[150:])])
    np.testing.assert_allclose(matrix, np.eye(300) + rows.T * weights @ rows, atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_toys_end_on_minima_without_any_other_minimiser(as_large, monkeypatch, seed):
    monkeypatch.setattr(large_models, "_on_an_edge", lambda *_: pytest.fail("fell back"))
    problem = problem_of(pyhf_gvm.Workspace(generated(seed, 14)))
    generating = GeneratingValues(problem.start, problem.data.variance[0])
    task = Draw(problem, generating, np.random.SeedSequence(seed), 8).task()
    # Some parameters fixed, and some bounds in the way.
    task.upper[:2, problem.poi] = 0.5
    task.lower[2:4, 0] = task.upper[2:4, 0] = 0.3
    task.lower[4:6, :3] = 0.1
    with numerics():
        ours = large_models.descend(problem.likelihood, task, problem.start[[0] * 8], 1e-10)
        exact = newton(problem.likelihood, task, ours.x)
    assert ours.converged.all()
    assert (task.clip(ours.x) == ours.x).all()
    np.testing.assert_allclose(ours.deviance, exact.deviance, atol=1e-7)


def test_a_minimum_on_a_wall_is_left_to_the_kernel(request):
    shifts = np.array([[3.0, 1.0, 2.0], [1.0, 2.5, 1.0]])
    modifiers = [histosys(f"s{i}", 2 + own, 2 - own) for i, own in enumerate(shifts)]
    spec = workspace([0, 0, 1], signal([0.1, 0.5, 1]), sample("b", [2.0] * 3, *modifiers))
    wanted = pyhf_gvm.fit(pyhf_gvm.Workspace(spec)).twice_nll
    request.getfixturevalue("as_large")
    assert pyhf_gvm.fit(pyhf_gvm.Workspace(spec)).twice_nll == pytest.approx(wanted, abs=1e-5)


def test_probes_and_costs_are_those_of_the_covariance_of_the_bins(as_large, monkeypatch):
    monkeypatch.setattr(factorisation, "_PROBES", 20_000)
    problem = problem_of(pyhf_gvm.Workspace(generated(3, 14)))
    likelihood, x, index = problem.likelihood, problem.start, problem.likelihood.constraints.index
    found = likelihood.shared.for_the_search(likelihood, x, problem.data)
    slopes = likelihood.response.expand(x).jacobian.columns(np.arange(x.size))[0]
    prior = np.full(x.size, 1e5)
    prior[index] = 1 / found.precision
    changes = np.random.default_rng(0).normal(size=(3, len(slopes)))

    def costs(held):
        own = prior * (np.arange(x.size) != held)
        covariance = np.diag(problem.data.observed[0]) + slopes * own @ slopes.T
        return np.einsum("rb,br->r", changes, np.linalg.solve(covariance, changes.T))

    np.testing.assert_allclose(found.costs(changes, index[[0] * 3]), costs(index[0]), rtol=1e-4)
    np.testing.assert_allclose(((changes @ found.probes) ** 2).sum(axis=1), costs(-1), rtol=0.05)


@pytest.fixture(scope="module")
def thousand():
    return pyhf_gvm.Workspace(precision_workspace(**precision_fit(1000, 1000)))


@pytest.mark.parametrize(
    ("bins", "systematics", "plain", "with_epsilon"),
    [
        (288, 400, (1.043971, 0.092126, 274.3545), (1.044327, 0.94663, 1.14154)),
        (1000, 1000, (1.077555, 0.088684, 910.9558), (1.078853, 0.99154, 1.16642)),
    ],
)
def test_a_precision_fit_has_the_values_of_plain_numpy(bins, systematics, plain, with_epsilon):
    space = pyhf_gvm.Workspace(precision_workspace(**precision_fit(bins, systematics)))
    found = pyhf_gvm.fit(space)
    assert (*found.mle_parameters["mu"], *found.uncertainties["mu"]) == pytest.approx(
        plain[:2], abs=1e-6
    )
    assert pyhf_gvm.goodness_of_fit(space).statistic == pytest.approx(plain[2], abs=1e-4)
    found = pyhf_gvm.interval(space.with_epsilon({"*": 0.3}), correction="none")
    assert (found.best_fit, *found.intervals[0]) == pytest.approx(with_epsilon, abs=1e-5)


def test_one_factorisation_serves_an_interval_and_a_scan(thousand, monkeypatch):
    made, cholesky = [], factorisation._cholesky
    monkeypatch.setattr(factorisation, "_cholesky", lambda *own: made.append(1) or cholesky(*own))
    pyhf_gvm.interval(thousand.with_epsilon({"*": 0.3}))
    pyhf_gvm.scan(thousand)
    assert len(made) == 2


def test_the_search_finds_the_one_source_of_a_thousand_that_is_far_out():
    model = precision_fit(1000, 1000)
    # Its own shape, which the data want 40σ of, and pull on with less than one.
    shape = 6e-6 * model["bulk"] * np.random.default_rng(5).standard_normal(1000) * 3
    model["shifts"][700], model["data"] = shape, model["data"] + np.round(55 * shape)
    space = pyhf_gvm.Workspace(precision_workspace(**model)).with_epsilon({"*": 0.3})
    problem, found = problem_of(space), pyhf_gvm.fit(space)
    with numerics():
        near = problem.descent(problem.task, problem.start)
        start = near.x.copy()
        start[0, problem.index("s700")] = 50.0
        far = newton(problem.likelihood, problem.task, start)
    assert near.deviance[0] > far.deviance[0] + 5
    assert found.mle_parameters["s700"] == pytest.approx(far.x[:, problem.index("s700")], abs=1e-3)


def test_a_sparse_model_gives_what_the_kernel_gives(request):
    def answers():
        space = pyhf_gvm.Workspace(combination(channels=8, parameters=120, bins=6))
        fit, interval = pyhf_gvm.fit(space), pyhf_gvm.interval(space.with_epsilon({"*": 0.3}))
        errors = np.concatenate([*fit.uncertainties.values()])
        return [fit.twice_nll, *errors, *interval.intervals[0], interval.bartlett_factor]

    wanted = answers()
    request.getfixturevalue("as_large")
    assert answers() == pytest.approx(wanted, abs=2e-5)


@pytest.mark.long
def test_a_seed_fixes_the_toys_whatever_the_workers_and_the_history(as_large):
    space = pyhf_gvm.Workspace(precision_workspace(**precision_fit(30, 40)))
    space = space.with_epsilon({"*": 0.3})
    model, options = space.model(), {"precision": 0.3, "seed": 3}
    first = pyhf_gvm.interval(space, model, **options)
    pyhf_gvm.fit(space, model, fix={"mu": 2})
    with ThreadPoolExecutor(1) as executor:
        again = pyhf_gvm.interval(space, model, executor=executor, **options)
    assert again.intervals == first.intervals
    problem = problem_of(space)
    problem.descent(problem.task, problem.start)
    sent = pickle.loads(pickle.dumps(problem)).likelihood.shared.reference
    assert (sent.x == problem.likelihood.shared.reference.x).all()


@pytest.mark.parametrize(("jobs", "threads"), [(1, 2), (2, 1)])
def test_blas_has_all_threads_unless_the_jobs_have_them(as_large, monkeypatch, jobs, threads):
    seen, solve = set(), factorisation.Factorisation.solve

    def watched(*arguments, **keywords):
        seen.add(max(own["num_threads"] for own in pools.info()))
        return solve(*arguments, **keywords)

    monkeypatch.setattr(factorisation.Factorisation, "solve", watched)
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with pools.limit(limits=2):
        pyhf_gvm.interval(pyhf_gvm.Workspace(generated(1)), jobs=jobs)
    assert seen == {threads}


@pytest.mark.parametrize(("down", "starts"), [([45, 51, 50], 0), ([53, 60, 50], 1)])
def test_a_free_shift_gets_far_starts_only_if_it_is_one_sided(as_large, down, starts):
    modifiers = (
        histosys("mass", [56, 48, 50], down),
        {"name": "mu", "type": "normfactor", "data": None},
    )
    spec = workspace([62, 100, 50], sample("w", [50, 50, 50], *modifiers))
    spec["version"] = "1.1.0"
    spec["measurements"][0]["config"]["parameters"] = [
        {"name": "mass", "constraint": "none", "inits": [2.0], "bounds": [[-20, 20]]}
    ]
    space = pyhf_gvm.Workspace(spec)
    problem = problem_of(space)
    assert (problem.index("mass") in problem.descent.nonlinear.parameter) == starts
    grid = np.stack(np.meshgrid(np.linspace(-20, 20, 201), np.linspace(0.5, 2, 151)), -1)
    with numerics():
        scan = problem.likelihood.deviance(grid.reshape(-1, 2), problem.data)
    assert pyhf_gvm.goodness_of_fit(space).statistic <= scan.min()


@pytest.mark.parametrize("difference", [1e-1, 1e-2, 2e-3, 1e-4])
def test_a_signal_that_a_free_background_nearly_mimics(request, difference):
    model = precision_fit(40, 30)
    spec = precision_workspace(**model)
    mimic = model["peak"] * (1 + difference * np.cos(np.arange(40)))
    factor = {"name": "k", "type": "normfactor", "data": None}
    spec["channels"][0]["samples"].append(sample("mimic", mimic.tolist(), factor))
    options = {"bounds": dict.fromkeys(["mu", "k"], (-1e5, 1e5))}
    wanted = pyhf_gvm.interval(pyhf_gvm.Workspace(spec), **options).intervals[0]
    request.getfixturevalue("as_large")
    found = pyhf_gvm.interval(pyhf_gvm.Workspace(spec), **options).intervals[0]
    assert found == pytest.approx(wanted, abs=1e-5 * np.ptp(wanted))


def test_a_flat_direction_is_noticed(as_large):
    other = sample("other", [5, 10], {"name": "k", "type": "normfactor", "data": None})
    spec = workspace([70, 80], signal([5, 10]), other, sample("b", [55, 60]))
    assert "undetermined" in codes(pyhf_gvm.fit(pyhf_gvm.Workspace(spec)))
