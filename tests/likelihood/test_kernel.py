"""The compiled kernel, held to the numpy engine. .ci/run also runs these under the sanitizers."""

import logging
import pickle
import threading
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from support import built, generated, histosys, random_point, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import Draw
from pyhf_gvm.fitting import descent
from pyhf_gvm.fitting.batch import fit_all
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.quasi_newton import guided, quasi_newton
from pyhf_gvm.fitting.search.source_scans import predicted_minima
from pyhf_gvm.likelihood import kernel, simplified
from pyhf_gvm.numerics import extension
from pyhf_gvm.numerics.arrays import take
from pyhf_gvm.numerics.runtime import numerics

pytestmark = pytest.mark.skipif(extension.extension() is None, reason="the kernel is not built")

seeds = st.integers(0, 10**6)
# With fourteen bins a channel there are more bins than shared parameters.
sizes = st.sampled_from([None, None, 14])
groupings = st.sampled_from([None, "independent", "correlated", "per bin"])
settings = st.sampled_from(
    [
        {},
        {"modifier_settings": {}},
        {"modifier_settings": {"histosys": {"interpcode": "code2"}}},
        {"modifier_settings": {"normsys": {"interpcode": "code4"}}},
        {"clip_sample_data": 40.0},
        {"clip_bin_data": 140.0},
    ]
)


@pytest.fixture(autouse=True, params=["fastest", "baseline"])
def build(request, monkeypatch):
    if request.param == "baseline":
        monkeypatch.setattr(kernel, "extension", lambda: import_module("pyhf_gvm._kernel"))
    with numerics():
        yield


def problem_of(seed, bins=None, grouping=None, **options):
    spec = generated(seed, bins)
    members = ["shape_Z", "stat_A"] if grouping == "per bin" else ["a", "theory", "lumi"]
    group = {"name": "group", "parameters": members, "epsilon": 0.4}
    if grouping == "correlated":
        group["correlation"] = [[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]]
    spec["measurements"][0]["config"]["epsilon_groups"] = [group] if grouping else []
    data, model = built(spec, {"shape_A": 0.4}, **options)
    problem = problem_from(data, model, {})
    assert problem.likelihood.kernel
    return problem, model


def toys(problem, count, seed, x=None):
    generating = GeneratingValues(problem.start if x is None else x, problem.data.variance[0])
    return Draw(problem, generating, np.random.SeedSequence(seed), count).task()


@given(seeds, sizes, groupings, settings, st.booleans())
def test_value_and_derivatives(seed, bins, grouping, options, zeros):
    problem, model = problem_of(seed, bins, grouping, **options)
    rng, data = np.random.default_rng(seed), toys(problem, 3, seed).data
    x = np.array([random_point(model, rng) for _ in range(3)])
    if zeros:
        x[:, model.config.poi_index] = x[:, model.config.par_slice("free").start] = 0.0
        x[0, model.config.par_slice("a")], data.observed[:, 0] = 0.0, 0.0
    ours, plain = problem.likelihood, problem.likelihood.on_numpy()
    assert not plain.kernel
    np.testing.assert_allclose(ours.response.expected(x), plain.response.expected(x), rtol=1e-13)
    np.testing.assert_allclose(ours.deviance(x, data), plain.deviance(x, data), rtol=1e-12)
    np.testing.assert_allclose(ours.gradient(x, data), plain.gradient(x, data), 1e-10, 1e-9)
    found, wanted = ours.derivatives(x, data), plain.derivatives(x, data)
    for row in range(3):
        np.testing.assert_allclose(found.hessian.dense(row), wanted.hessian.dense(row), 1e-10, 1e-8)


@given(seeds, sizes, groupings)
def test_every_fit_ends_on_a_minimum_of_newtons_method(seed, bins, grouping):
    problem, _ = problem_of(seed, bins, grouping)
    task = toys(problem, 6, seed)
    # Some parameters fixed, and some bounds in the way.
    task.upper[:2, problem.poi] = 0.5
    task.lower[2:4, 0] = task.upper[2:4, 0] = 0.3
    ours = quasi_newton(problem.likelihood, task, np.repeat(problem.start, 6, axis=0), 1e-10)
    assert ours.converged.all()
    assert (task.clip(ours.x) == ours.x).all()
    plain = newton(problem.likelihood.on_numpy(), task, ours.x)
    np.testing.assert_allclose(ours.deviance, plain.deviance, atol=1e-8)
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-4)


@given(seeds, st.sampled_from([0.0, 1e-9, 1e-5, 5e-3]))
def test_minima_on_the_edge_of_negative_yields(seed, count):
    rng = np.random.default_rng(seed)
    nominal, shifts = rng.uniform(1, 3, 3), rng.uniform(1, 4, (2, 3))
    modifiers = [histosys(f"s{i}", nominal + d, nominal - d) for i, d in enumerate(shifts)]
    spec = workspace([count, count, 1], signal([0.1, 0.5, 1]), sample("b", nominal, *modifiers))
    problem = problem_from(*built(spec), {})
    ours = quasi_newton(problem.likelihood, problem.task, problem.start, 1e-10)
    plain = problem.on_numpy().descent(problem.task, problem.start)
    assert ours.converged[0]
    assert plain.converged[0]
    assert ours.deviance[0] == pytest.approx(plain.deviance[0], abs=2e-6)
    assert ours.deviance[0] == problem.likelihood.deviance(ours.x, problem.data)[0]


@given(seeds, sizes, groupings)
def test_scans(seed, bins, grouping):
    problem, model = problem_of(seed, bins, grouping)
    # Data from far away, and a fixed signal, make tensions that some source could take up.
    x = random_point(model, np.random.default_rng(seed), spread=2.0)[None]
    task = toys(problem, 3, seed, x).fixing([problem.poi], 2.0)
    task.data.aux[:], task.data.epsilon[:] = problem.data.aux, 0.6
    fits = problem.descent(task, np.repeat(problem.start, 3, axis=0))
    wanted = np.ones((3, problem.likelihood.constraints.singles), bool)
    wanted[0, ::2] = False
    arguments = task, fits.x, wanted, fits.deviance + 30.0, np.full(3, 30.0)
    ours = predicted_minima(problem.likelihood, *arguments)
    plain = predicted_minima(problem.likelihood.on_numpy(), *arguments)
    for found, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
    assume(len(ours.row))  # only examples with a prediction count


@given(seeds)
@example(274560)
def test_the_search_finds_what_it_finds_on_numpy(seed):
    """In the example its trial descent overshoots into a lower minimum, which numpy confirms."""
    problem, _ = problem_of(seed)
    task = toys(problem, 4, seed)
    first = problem.toy_descent(task, np.repeat(problem.start, 4, axis=0)).x
    ours, plain = (
        fit_all(p.toy_descent, task, first, spare=p.start) for p in (problem, problem.on_numpy())
    )
    assert (ours.deviance < plain.deviance + 1e-6).all()
    confirmed = fit_all(problem.on_numpy().toy_descent, task, ours.x, spare=problem.start)
    np.testing.assert_allclose(ours.deviance, confirmed.deviance, atol=1e-6)


def test_a_saddle_is_left():
    one_sided = histosys("s", [120], [120])
    problem = problem_from(*built(workspace([150], signal([0]), sample("b", [100], one_sided))), {})
    arguments = problem.likelihood, problem.task, problem.start, 1e-10
    wanted = newton(*arguments[:3]).deviance[0]
    assert quasi_newton(*arguments).deviance[0] > wanted + 10
    assert quasi_newton(*arguments, past_saddles=True).deviance[0] == pytest.approx(wanted)


def test_a_row_does_not_depend_on_its_batch():
    problem, _ = problem_of(1, grouping="correlated")
    task, start = toys(problem, 5, 1), np.repeat(problem.start, 5, axis=0)
    task.data.observed[1, 0] = 0.0
    together = quasi_newton(problem.likelihood, task, start, 1e-8)
    for row in range(5):
        alone = quasi_newton(problem.likelihood, take(task, [row]), problem.start, 1e-8)
        assert (alone.x == together.x[row]).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_unusable_numbers_are_no_result(bad):
    problem, _ = problem_of(2)
    for field in range(3):
        task = take(problem.task, [0])
        (task.data.aux, task.lower, task.upper)[field][0, 0] = bad
        task.data.observed[0, 0] = 0.0
        fits = quasi_newton(problem.likelihood, task, np.full_like(problem.start, bad), 1e-8, True)
        assert not fits.converged[0] or np.isfinite(fits.deviance[0])


def test_shapes_are_checked():
    problem, _ = problem_of(3, grouping="correlated")
    compiled, task, x = problem.likelihood.kernel, take(problem.task, [0, 0]), problem.start
    arrays = [np.repeat(x, 2, axis=0), *task.data, task.lower, task.upper]
    for position, array in enumerate(arrays):
        for wrong in (array[:, 1:], np.repeat(array, 2, axis=0)):
            start, *data, lower, upper = [*arrays[:position], wrong, *arrays[position + 1 :]]
            with pytest.raises(ValueError, match="shape"):
                compiled.minimise(start, tuple(data), lower, upper, 1e-8, False)
    with pytest.raises(ValueError, match="shape"):
        compiled.scan(x, *problem.task, np.ones((1, 1), bool), np.ones(1), np.ones(1), 1, 0, 1)
    cells, position = problem.likelihood.response.compiled, np.arange(x.size)
    with pytest.raises(ValueError, match="repeat"):
        cells.jacobian(x, 0 * position, x.size)
    with pytest.raises(ValueError, match="dense"):
        cells.jacobian(x, position, x.size + 1)
    blocks = np.zeros((1, x.size, x.size)), np.zeros((1, 1, x.size)), np.zeros((1, 0))
    with pytest.raises(ValueError, match="shape"):
        cells.add_curvature(x, cells.expected(x), position, *blocks)


@pytest.mark.parametrize("seed", range(4))
def test_the_simplified_model_leads_to_the_true_minima(seed, monkeypatch):
    monkeypatch.setattr(simplified, "_WORTH_IT", 1)
    problem, _ = problem_of(seed)
    exact, local = problem.likelihood, problem.local_descent.likelihood
    assert exact.guide is None  # so plain toys and fits to data never meet it
    generating = GeneratingValues(problem.start, problem.data.variance[0])
    task = Draw(problem, generating, np.random.SeedSequence(seed), 20).task()
    start = np.repeat(problem.start, 20, axis=0)
    true = quasi_newton(exact, task, start, 1e-8)
    found = guided(local, task, true.x, 1e-8)
    assert found.deviance == pytest.approx(exact.deviance(found.x, task.data), abs=1e-12)
    assert found.deviance == pytest.approx(true.deviance, abs=1e-3)
    assert (local.guide.deviance(true.x, task.data) != true.deviance).any()
    step = 1e-6 * np.random.default_rng(seed).normal(size=start.shape)
    above, below = (local.guide.deviance(start + own, task.data) for own in (step, -step))
    slope = (local.guide.deviance_and_gradient(start, task.data)[1] * step).sum(axis=1)
    assert 0.5 * (above - below) == pytest.approx(slope, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("wrong", [-1, 10**6])
def test_indices_are_checked(wrong):
    problem, _ = problem_of(3)
    cells = problem.likelihood.response.cells
    arguments = kernel.cell_arrays(cells)
    lists = [arguments[3], arguments[4], *arguments[5][:2], *arguments[6][:2], *arguments[7]]
    for indices in lists:
        kept, indices[-1] = indices[-1], wrong
        with pytest.raises(ValueError, match="range"):
            kernel.extension().Cells(*arguments)
        indices[-1] = kept
    constraints = pickle.loads(pickle.dumps(problem.likelihood.constraints))
    constraints.index[0] = wrong
    with pytest.raises(ValueError, match="range"):
        replace(problem.likelihood, constraints=constraints).deviance(problem.start, problem.data)


def test_other_threads_run_meanwhile():
    problem, _ = problem_of(1, bins=14)
    task, start, ticks = toys(problem, 400, 1), np.repeat(problem.start, 400, axis=0), []
    stop = threading.Event()

    def tick():
        while not stop.wait(0.0005):
            ticks.append(1)

    thread = threading.Thread(target=tick)
    thread.start()
    before = len(ticks)
    problem.likelihood.kernel.minimise(start, *task, 1e-12, True)
    during = len(ticks) - before
    stop.set()
    thread.join()
    assert during > 2


def test_the_version_says_what_is_in_use(command, monkeypatch):
    assert "Fits: compiled kernel" in command.run("--version").stdout
    monkeypatch.setattr(extension, "extension", lambda: None)
    assert "Fits: numpy" in command.run("--version").stdout


def test_a_long_run_without_the_kernel_says_once_how_to_get_it(monkeypatch, caplog):
    monkeypatch.setattr(extension, "extension", lambda: None)
    monkeypatch.setattr(extension, "_LONG_RUN", 0.0)
    monkeypatch.delenv("PYHF_GVM_KERNEL", raising=False)
    extension._say_how_to_get_it.cache_clear()
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            pyhf_gvm.significance(*built(generated(1)), calctype="toybased", ntoys=200)
    assert caplog.text.count("Install a C++ compiler") == 1


def test_a_limit_from_toys_that_the_simplified_model_leads(monkeypatch):
    def limit():
        space = pyhf_gvm.Workspace(generated(1))
        return pyhf_gvm.upper_limit(space, only="observed", precision=0.3, seed=1)

    wanted, led = limit(), []
    monkeypatch.setattr(simplified, "_WORTH_IT", 1)
    monkeypatch.setattr(descent, "guided", lambda *a, **k: led.append(1) or guided(*a, **k))
    assert limit().limit_obs == pytest.approx(wanted.limit_obs, abs=wanted.limit_obs_error)
    assert led
