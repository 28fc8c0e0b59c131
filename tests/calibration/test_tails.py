"""Toys to a precision, and "auto", against closed forms."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import (
    EXAMPLE,
    ROOT,
    built,
    codes,
    generated,
    normsys,
    published,
    realdata,
    sample,
    signal,
    single_measurement,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys.running import supply
from pyhf_gvm.fitting import profile
from pyhf_gvm.numerics.quantiles import PoissonQuantiles, unit_gamma_quantiles

ROUGH = {"precision": 0.1, "seed": 1}


def counting(observed, background, strength=1.0, *modifiers):
    settings = [{"name": "mu", "bounds": [[0, 100]]}]
    samples = signal([strength]), sample("b", [background], *modifiers)
    return built(workspace([observed], *samples, parameters=settings))


def student(sigmas, epsilon):
    """The pull of a single measurement that is exactly that significant."""
    return stats.t.isf(stats.norm.sf(sigmas), 0.5 / epsilon**2)


@given(st.floats(-3, 7), st.floats(-0.5, 3))
def test_quantiles_equal_scipys(log_mean, log_shape):
    normals, mean, shape = np.linspace(-6, 6, 41)[:, None], 10**log_mean, 10**log_shape
    wanted = stats.poisson.ppf(stats.norm.cdf(normals), mean)
    found = PoissonQuantiles(np.array([mean]))(normals)
    assert (np.abs(found - wanted) <= (mean >= 1e4)).all()
    assert (found == wanted).mean() > 0.9
    wanted = stats.gamma.ppf(stats.norm.cdf(normals), shape) / shape
    np.testing.assert_allclose(unit_gamma_quantiles(np.array([shape]), normals), wanted, rtol=1e-4)


def test_toys_from_normal_numbers_are_the_plain_toys():
    spec = generated(1)
    group = {"name": "g", "parameters": ["a", "theory"], "epsilon": 0.4}
    spec["measurements"][0]["config"]["epsilon_groups"] = [
        group | {"correlation": [[1, 0.7], [0.7, 1]]}
    ]
    with running(*built(spec, {"shape_Z": 0.4}), {"fix": {"b": 0.3}}) as run:
        problem = run.problem
        generating = GeneratingValues(problem.start, 1.7 * problem.data.variance[0])
        toys = ToysFromNormals(generating, problem)
        ours = toys(np.random.default_rng(0).standard_normal((4000, toys.dimensions)))
        plain = generating.toys(problem, 4000, np.random.SeedSequence(0))
    first, second = (np.column_stack(data[:3]) for data in (ours, plain))
    assert stats.ks_2samp(first, second).pvalue.min() > 1e-4
    assert np.corrcoef(ours.aux[:, -2:].T)[0, 1] == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    ("sigmas", "epsilon"),
    [(1.5, 0.4), (3, 0.6), pytest.param(5, 0.2, marks=pytest.mark.long), (5, 0.6)],
)
def test_the_significance_of_one_measurement_is_students(sigmas, epsilon):
    one = pyhf_gvm.Combination([student(sigmas, epsilon)], syst=1, epsilon=epsilon)
    result = pyhf_gvm.significance(one, **ROUGH)
    assert 0.0 < result.significance_error <= 0.1
    assert result.significance == pytest.approx(sigmas, abs=3 * result.significance_error)
    assert 0.0 < result.expected_significance_error <= 0.1
    assert result.method == "toybased"
    assert result.ntoys < 30_000


def test_the_bartlett_factor_survives_a_huge_pull():
    found = [
        pyhf_gvm.significance(pyhf_gvm.Combination([pull], syst=1, epsilon=0.6))
        for pull in (1e2, student(5, 0.6), 1e7)
    ]
    assert np.ptp([own.bartlett_factor for own in found]) < 1e-3
    assert found[1].significance == pytest.approx(5.0, abs=0.3)


@pytest.mark.parametrize(("observed", "background"), [(15, 2.5), (4, 0.1), (160, 100)])
def test_a_far_poisson_tail_with_its_ties(observed, background):
    result = pyhf_gvm.significance(*counting(observed, background), **ROUGH)
    wanted = stats.norm.isf(stats.poisson.sf(observed - 1, background))
    assert result.significance == pytest.approx(wanted, abs=3 * result.significance_error)
    assert result.significance_error <= 0.1


def test_the_errors_of_subset_simulation_are_honest():
    arguments, wanted = counting(75, 45), stats.norm.isf(stats.poisson.sf(74, 45))
    results = [pyhf_gvm.significance(*arguments, precision=0.1, seed=seed) for seed in range(10)]
    pulls = np.array([(r.significance - wanted) / r.significance_error for r in results])
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.5


@pytest.mark.parametrize(("observed", "background"), [(5, 0.5), (12, 3.0), (3, 0.05)])
@pytest.mark.long
def test_subset_simulation_has_no_bias_with_ties(observed, background):
    found = pyhf_gvm.significance(*counting(observed, background, 0.1), precision=0.025, seed=1)
    wanted = stats.norm.isf(stats.poisson.sf(observed - 1, background))
    assert found.significance == pytest.approx(wanted, abs=3 * found.significance_error)


def test_beyond_the_reach_of_toys_there_is_a_bound():
    result = pyhf_gvm.significance(*counting(400, 100, 10), **ROUGH)
    assert 7.5 < result.significance < 8.5
    assert result.significance_error is None
    assert codes(result) == {"toy-bound"}


def test_the_tension_of_the_muon():
    muon = pyhf_gvm.Combination.read(ROOT / "examples" / "muon_g2.yaml")
    result = pyhf_gvm.goodness_of_fit(muon.with_epsilon({"theory": 0}), **ROUGH)
    assert result.significance == pytest.approx(
        2.51 / np.hypot(0.41, 0.43), abs=3 * result.significance_error
    )


def exact_cls(count, background, strength):
    return stats.poisson.cdf(count, background + strength) / stats.poisson.cdf(count, background)


def test_a_very_small_cls_and_its_bands():
    result = pyhf_gvm.hypotest(25.0, *counting(9, 10), **ROUGH)
    counts = [9, *stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), 10)]
    values, errors = (
        [result.cls_obs, *result.cls_exp],
        [result.cls_obs_error, *result.cls_exp_error],
    )
    for count, value, error in zip(counts, values, errors, strict=True):
        # A percentile of the toys can fall on the next count.
        assert exact_cls(count - (count != 9), 10, 25) - 3 * error < value
        assert value < exact_cls(count + (count != 9), 10, 25) + 3 * error
    assert result.cls_obs < 1e-6


def test_a_limit_with_no_events():
    result = pyhf_gvm.upper_limit(*counting(0, 0.01), calctype="auto", only="observed", seed=1)
    assert result.limit_obs == pytest.approx(-np.log(0.05), abs=3 * result.limit_obs_error)
    assert result.limit_obs_error < 0.15
    assert result.asymptotic.limit_obs < 2.2
    assert "few events" in result.reason
    assert result.to_dict()["limit_exp"] == [None] * 5


@pytest.mark.parametrize("sigmas", [1, 4])
def test_an_interval_to_a_precision(sigmas):
    arguments, cl = built(single_measurement(0.2)), 1 - 2 * stats.norm.sf(sigmas)
    result = pyhf_gvm.interval(*arguments, cl=cl, **ROUGH)
    errors = np.array(result.intervals_error)
    assert (np.abs(np.abs(result.intervals) - student(sigmas, 0.2)) < 3 * errors).all()
    assert errors.max() < 1.2 * (student(sigmas + 0.1, 0.2) - student(sigmas, 0.2))


def test_workers_and_checkpoints_change_nothing(tmp_path, monkeypatch):
    arguments, path = counting(70, 40, 1, normsys("s", 1.05, epsilon=0.3)), tmp_path / "toys"
    first = pyhf_gvm.significance(*arguments, **ROUGH)
    assert first.p_value < 1e-3
    assert pyhf_gvm.significance(*arguments, jobs=2, checkpoint=path, **ROUGH) == first
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:-3]))
    lost = sum(b'"values"' in line for line in lines[-3:])
    calls, real = [], supply.run_chunk
    monkeypatch.setattr(supply, "run_chunk", lambda *given: calls.append(1) or real(*given))
    assert pyhf_gvm.significance(*arguments, checkpoint=path, precision=0.1) == first
    assert len(calls) == lost > 1


def test_memory_does_not_grow_with_the_depth_of_the_tail():
    def peak(observed):
        tracemalloc.start()
        pyhf_gvm.significance(*counting(observed, 40), precision=0.3, seed=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(62)
    assert peak(80) < 1.5 * peak(62)


def test_auto_keeps_an_analytic_answer_that_it_can_trust():
    arguments = counting(10_300, 10_000, 100, normsys("s", 1.005, epsilon=0.05))
    for function in (pyhf_gvm.significance, pyhf_gvm.upper_limit):
        result, plain = function(*arguments, calctype="auto"), function(*arguments)
        assert result.asymptotic == plain
        assert result.to_dict() == plain.to_dict() | {
            "reason": result.reason,
            "asymptotic": plain.to_dict(),
        }
        assert result.reason.startswith("No toys")


@realdata
def test_auto_declines_toys_for_a_precise_measurement():
    result = pyhf_gvm.interval(*published("atlas_ttbar_ljets", 0.1), calctype="auto")
    assert (result.method, result.seed) == ("bartlett", None)


def test_auto_corrects_a_significance_outside_the_expansion(command, saved):
    spec = single_measurement(0.6, value=student(3, 0.6))
    result = command.json("significance", saved(spec), "--calctype", "auto", "--seed", 1)
    assert (result["method"], result["precision"]) == ("toybased", 0.05)
    assert "outside the range of the expansion" in result["reason"]
    assert result["significance"] == pytest.approx(3, abs=3 * result["significance_error"])
    assert result["asymptotic"] == command.json("significance", saved(spec))
    assert "outside-expansion" not in str(result["warnings"])


def test_auto_on_an_average(command):
    line = ["average", ROOT / "examples" / "muon_g2.yaml", "--epsilon", "theory=0.6"]
    result = command.json(*line, "--calctype", "auto", "--precision", 0.1, "--seed", 1)
    assert result["gof"]["significance"] == pytest.approx(
        1.94, abs=3 * result["gof"]["significance_error"]
    )
    assert result["asymptotic"]["gof"]["method"] == "bartlett"


def test_the_observed_statistic_is_confirmed_by_brute_force(monkeypatch):
    main = sample("b", [100, 100], normsys("main", 1.1))
    rare = sample("r", [2, 0.3], normsys("rare", 1.5, epsilon=0.6))
    arguments = built(workspace([175, 110], signal([60, 10]), main, rare))
    wanted, real = pyhf_gvm.significance(*arguments).statistic, profile.search
    monkeypatch.setattr(profile, "search", lambda *given: real(*given, wanted=False))
    assert pyhf_gvm.significance(*arguments).statistic > wanted + 1
    assert pyhf_gvm.significance(*arguments, precision=1).statistic == pytest.approx(wanted)


def test_stress_finds_the_true_breaking_epsilon(tmp_path, monkeypatch):
    pull, options = 12.0, {"quantity": "significance", "threshold": 2.5, "grid": [0, 0.4, 0.8]}
    exact = optimize.brentq(lambda epsilon: student(2.5, epsilon) - pull, 0.1, 0.8)
    arguments, path = built(single_measurement(0.0, value=pull)), tmp_path / "toys"
    analytic = pyhf_gvm.stress(*arguments, **options).sources[0]
    options |= {"calctype": "auto", "seed": 1, "checkpoint": path}
    result = pyhf_gvm.stress(*arguments, **options)
    curve = result.sources[0]
    assert curve.breaking_epsilon == pytest.approx(exact, abs=0.025)
    true = stats.norm.isf(stats.t.sf(pull, 0.5 / 0.8**2))
    assert curve.values[2] == pytest.approx(true, abs=2 * curve.values_error[2])
    assert curve.values[2] != analytic.values[2]
    assert curve.methods == ("bartlett", "toybased", "toybased")
    monkeypatch.setattr(supply, "run_chunk", pytest.fail)
    assert pyhf_gvm.stress(*arguments, **options) == result


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cls --precision 0", "from 0.002 to 1"),
        ("cls --precision 0.1 --correction rstar", "--precision or --correction rstar"),
        ("cls --calctype auto --correction none", "not both"),
        ("region --parameter JES --correction rstar", "not defined"),
        ("limit --only observed --plot limit.png", "Drop --only"),
    ],
)
def test_what_is_not_defined_is_refused(command, line, message):
    assert message in command.refusal(*line.split(), EXAMPLE)
