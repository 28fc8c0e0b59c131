"""Toys, Monte Carlo Bartlett factors, r* and coverage, against closed forms and reference toys."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import (
    EXAMPLE,
    built,
    case,
    codes,
    example,
    normsys,
    published,
    realdata,
    reference,
    sample,
    signal,
    single_measurement,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import Draw
from pyhf_gvm.fitting import toy_fits
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.distributions import bounded_mean

TOYS = {"calctype": "toybased", "seed": 7}


def counting(observed, background=3.0):
    return built(workspace([observed], signal([1.0]), sample("b", [background])))


def exact_mean(epsilon):
    """E[w] of the single measurement, in which the pull follows Student's t."""
    freedom = 0.5 / epsilon**2
    return stats.t(freedom).expect(lambda z: (1 + freedom) * np.log1p(z**2 / freedom))


def test_toys_draw_counts_pulls_and_variances():
    with running(*built(example(), {"JES": 0.3}), {"fix": {"JER": 0.5}}) as run:
        problem, names = run.problem, run.problem.likelihood.constraints.names
        x = problem.start + 0.25 * problem.floating
        toys = GeneratingValues(x, np.full(len(names), 4.0)).toys(
            problem, 5000, np.random.SeedSequence(0)
        )
    jes, jer, btag = (names.index(name) for name in ("JES", "JER", "btag"))
    assert stats.kstest(toys.aux[:, jes], stats.norm(0.25, 2).cdf).pvalue > 0.01
    assert (
        stats.kstest(toys.variance[:, jes], stats.gamma(1 / 0.36, scale=4 * 0.36).cdf).pvalue > 0.01
    )
    assert (toys.variance[:, btag] == 4).all()
    assert not toys.aux[:, jer].any()
    means = problem.likelihood.response.expected(x)[0]
    np.testing.assert_allclose(toys.observed.var(axis=0), means, rtol=0.08)


@pytest.mark.parametrize(
    "row", reference("cls_toys.json"), ids=lambda r: f"{r['workspace'][9:]}-{r['epsilon']}"
)
def test_cls_equals_reference_toys(row):
    arguments = built(reference(row["workspace"]), {"*": row["epsilon"]})
    result = pyhf_gvm.hypotest(row["test_poi"], *arguments, ntoys=5000, **TOYS)
    ours = [result.clsb, result.clb, result.cls_obs, *result.cls_exp]
    errors = [result.clsb_error, result.clb_error, result.cls_obs_error, *result.cls_exp_error]
    theirs = [row["CLsb"], row["CLb"], row["CLs_obs"], *row["CLs_exp"]]
    for value, error, wanted in zip(ours, errors, theirs, strict=True):
        if error is None:
            assert wanted < value
        else:  # the reference has four times our toys, and is rounded
            assert value == pytest.approx(wanted, abs=3.5 * error * np.sqrt(1.25) + 1e-4)
    assert result.toy_failures == 0


@pytest.mark.parametrize(
    ("epsilon", "exact", "rstar"),
    [(0.2, 1.0416, 1.0402), (0.4, 1.1877, 1.1647), (0.6, 1.5184, 1.3881)],
)
def test_single_measurement(epsilon, exact, rstar):
    arguments = built(single_measurement(epsilon))
    toys = pyhf_gvm.interval(*arguments, ntoys=6000, **TOYS)
    assert (np.abs(np.abs(toys.intervals) - exact) < 3 * np.array(toys.intervals_error)).all()
    assert np.max(toys.intervals_error) < 0.04
    sampled = pyhf_gvm.interval(*arguments, correction="bartlett-mc", ntoys=6000, seed=7)
    assert sampled.bartlett_factor == pytest.approx(
        exact_mean(epsilon), abs=3 * sampled.bartlett_factor_error
    )
    assert sampled.bartlett_factor_error < 0.04
    modified = pyhf_gvm.interval(*arguments, correction="rstar")
    np.testing.assert_allclose(modified.intervals, [[-rstar, rstar]], atol=1e-4)


def test_rstar_equals_its_closed_form_and_is_finite_at_the_best_fit():
    values = np.array([-6, -1, -0.2, 0.01, 0.5, 3])
    result = pyhf_gvm.scan(*built(single_measurement(0.4)), values=[*values, 0], correction="rstar")
    tail = 2 * 0.4**2
    root = np.sign(values) * np.sqrt((1 + 1 / tail) * np.log1p(tail * values**2))
    q = np.sqrt(1 + tail) * values / (1 + tail * values**2)  # CBC 2023, Eq. 48
    wanted = [*(root + np.log(q / root) / root), 0]
    np.testing.assert_allclose(np.sqrt(result.corrected_statistic), np.abs(wanted), atol=2e-4)


def test_rstar_of_a_poisson_count():
    root, q = np.sqrt(2 * (9 * np.log(9 / 3) - 6)), np.sqrt(9) * np.log(9 / 3)
    result = pyhf_gvm.significance(*counting(9), correction="rstar")
    assert result.significance == pytest.approx(root + np.log(q / root) / root, rel=1e-6)
    assert pyhf_gvm.significance(*counting(1), correction="rstar").significance == 0


def test_significance_by_each_method():
    arguments = built(single_measurement(0.4, value=3.0))
    toys = pyhf_gvm.significance(*arguments, ntoys=6000, **TOYS)
    assert toys.p_value == pytest.approx(stats.t.sf(3, 0.5 / 0.16), abs=3 * toys.p_value_error)
    assert toys.significance == pytest.approx(stats.norm.isf(toys.p_value))
    # μ = 0 lies on the bound, where half of the toys have a statistic of zero.
    sampled = pyhf_gvm.significance(*arguments, correction="bartlett-mc", ntoys=6000, seed=7)
    assert sampled.bartlett_factor == pytest.approx(
        exact_mean(0.4), abs=3 * sampled.bartlett_factor_error
    )
    assert 0 < sampled.significance_error < 0.05


def test_bounded_mean_of_the_monte_carlo_factor():
    arguments = built(single_measurement(0.3, value=0.6))
    sampled = pyhf_gvm.interval(
        *arguments, bounds={"mu": (0, 50)}, correction="bartlett-mc", ntoys=6000, seed=7
    )
    assert sampled.bartlett_factor == pytest.approx(exact_mean(0.3), rel=0.07)
    mean = integrate.quad(lambda t: (t**2 - max(t - 0.6, 0) ** 2) * stats.norm.pdf(t), 0, 12)[0]
    assert bounded_mean(0.6) == pytest.approx(mean)


def test_ties_count_in_a_poisson_tail():
    result = pyhf_gvm.significance(*counting(6), ntoys=4000, **TOYS)
    assert result.p_value == pytest.approx(stats.poisson.sf(5, 3), abs=3 * result.p_value_error)


def test_no_toy_beyond_gives_a_bound():
    result = pyhf_gvm.significance(*counting(25), bounds={"mu": (0, 99)}, ntoys=300, **TOYS)
    assert (1 - result.p_value) ** 300 == pytest.approx(0.05)
    assert result.significance == pytest.approx(stats.norm.isf(result.p_value))
    assert result.to_dict()["significance_error"] is None
    excluded = pyhf_gvm.hypotest(60, *counting(3), bounds={"mu": (0, 99)}, ntoys=300, **TOYS)
    assert min(excluded.cls_obs, *excluded.cls_exp) > 0
    assert "toy-bound" in codes(result) & codes(excluded)


def test_toy_limit_of_a_counting_experiment():
    def limit(count):
        return optimize.brentq(
            lambda s: stats.poisson.cdf(count, 3 + s) / stats.poisson.cdf(count, 3) - 0.05, 0, 30
        )

    result = pyhf_gvm.upper_limit(*counting(4), ntoys=5000, **TOYS)
    assert result.limit_obs == pytest.approx(limit(4), abs=3 * result.limit_obs_error)
    assert result.limit_exp[2] == pytest.approx(limit(3), abs=3 * result.limit_exp_error[2])
    assert result.limit_obs_error < 0.2


def test_monte_carlo_factor_in_cls_and_limit():
    arguments = built(reference("cls_toys/one_bin.json"), {"*": 0.3})
    options = {"correction": "bartlett-mc", "ntoys": 2000, "seed": 7}
    limit = pyhf_gvm.upper_limit(*arguments, **options)
    test = pyhf_gvm.hypotest(limit.limit_obs, *arguments, **options)
    assert test.cls_obs == pytest.approx(0.05, abs=test.cls_obs_error)
    assert limit.limit_obs == pytest.approx(
        pyhf_gvm.upper_limit(*arguments).limit_obs, abs=3 * limit.limit_obs_error
    )


def test_goodness_of_fit_by_toys():
    arguments, fix = built(single_measurement(0.4, value=2.0)), {"mu": 0}
    toys = pyhf_gvm.goodness_of_fit(*arguments, fix=fix, ntoys=6000, **TOYS)
    assert toys.p_value == pytest.approx(2 * stats.t.sf(2, 0.5 / 0.16), abs=3 * toys.p_value_error)
    sampled = pyhf_gvm.goodness_of_fit(
        *arguments, fix=fix, correction="bartlett-mc", ntoys=6000, seed=7
    )
    assert sampled.bartlett_factor == pytest.approx(
        exact_mean(0.4), abs=3 * sampled.bartlett_factor_error
    )


def test_coverage_of_the_single_measurement():
    result = pyhf_gvm.coverage(*built(single_measurement(0.6)), cl=0.6827, ntoys=1500, seed=7)
    for method, half in {"none": 0.8497, "bartlett": 1.3887, "rstar": 1.3881}.items():
        wanted = 1 - 2 * stats.t.sf(half, 0.5 / 0.36)
        assert result.coverage[method][0] == pytest.approx(
            wanted, abs=3 * result.coverage_error[method][0]
        )
    assert result.coverage_error["none"][0] == pytest.approx(np.sqrt(0.25 / 1500), rel=0.02)
    beyond = result.distribution["statistic"].index(1.0)
    assert result.distribution["chi2"][beyond] == pytest.approx(1 - 0.6827, abs=1e-4)
    assert result.distribution["none"][beyond] == pytest.approx(
        1 - result.coverage["none"][0], abs=1e-3
    )


def test_coverage_with_toys_within_toys():
    methods = ["toybased", "bartlett-mc"]
    arguments = built(single_measurement(0.5))
    result = pyhf_gvm.coverage(
        *arguments, cl=0.6827, methods=methods, ntoys=100, inner_toys=60, seed=7
    )
    for method in methods:
        assert result.coverage[method][0] == pytest.approx(
            0.6827, abs=3 * result.coverage_error[method][0]
        )


def test_failed_toys_are_counted_and_reported(monkeypatch):
    real = toy_fits.fit_all

    def flaky(descent, task, *starts, **options):
        fits = real(descent, task, *starts, **options)
        fits.converged[task.data.observed[:, 0] == 5] = False
        return fits

    monkeypatch.setattr(toy_fits, "fit_all", flaky)
    result = pyhf_gvm.significance(*counting(7), ntoys=2000, **TOYS)
    assert result.toy_failures == pytest.approx(2000 * stats.poisson.pmf(5, [3, 4]).sum(), rel=0.25)
    assert f"{result.toy_failures} of 4000" in result.warnings[0].message
    assert codes(result) == {"toy-failures"}


def test_a_run_without_a_seed_reports_the_one_it_drew():
    arguments = built(
        workspace([70], signal([10]), sample("b", [55], normsys("s", 1.1, epsilon=0.4)))
    )
    first, second = (
        pyhf_gvm.significance(*arguments, calctype="toybased", ntoys=200) for _ in range(2)
    )
    assert first.seed != second.seed
    assert first == pyhf_gvm.significance(
        *arguments, calctype="toybased", ntoys=200, seed=first.seed
    )
    assert "seed" not in pyhf_gvm.significance(*arguments).to_dict()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cls --correction rstar", "not defined for CLs"),
        ("gof --correction rstar", "not defined"),
        ("compatibility --at mu=1,JES=0 --correction rstar", "not defined for a test of several"),
        ("region --parameter JES --calctype toybased --ntoys 20", "--ntoys 100"),
        ("cls --calctype toybased --correction rstar", "not both"),
        ("interval --correction rstar --bounds mu=2,5", "--bounds mu="),
        ("interval --calctype toybased --cl 0.999 --ntoys 100", "--ntoys 5000"),
        ("cls --ntoys 0", "whole number"),
        ("cls --seed -1", "whole number"),
        ("coverage --methods bartlet", "Did you mean 'bartlett'"),
    ],
)
def test_what_is_not_defined_is_refused(command, line, message):
    assert message in command.refusal(*line.split(), EXAMPLE)


@realdata
def test_the_default_warns_where_toys_disagree():
    result = pyhf_gvm.significance(*published("atlas_ttZ_4L", 0.6))
    assert result.significance == pytest.approx(2.66, abs=0.005)
    assert any(
        "--calctype auto" in w.message for w in result.warnings if w.code == "outside-expansion"
    )


@pytest.mark.usefixtures("engine")
def test_no_toy_ends_above_the_fit_from_its_generating_point():
    """Toys with a tiny variance on the systematic that should take the blame used to get stuck."""
    with running(*built(case("fake_peak"), {"*": 0.3}), {}) as run:
        problem, tested = run.problem, np.array([run.problem.poi])
        generating = GeneratingValues.at(problem, Profile(problem, tested).at(0.0).x, tested)
        task = Draw(problem, generating, np.random.SeedSequence(1), 150).task()
        task.data.variance[:] *= 0.05
        task.data.aux[:] += np.random.default_rng(1).normal(0.0, 2.0, task.data.aux.shape)
        free = toy_fits.free_fits(problem, task, generating.x)
        held = toy_fits.held_fits(
            problem, task, generating.x, free, Hypothesis((problem.poi,), (0.0,))
        )
        fixed, start = task.fixing(tested, 0.0), np.repeat(generating.x, 150, axis=0)
        plain, from_free = problem.descent(fixed, start), problem.descent(fixed, free.x)
    assert (from_free.deviance > plain.deviance + 1.0).any()
    assert (held.deviance <= plain.deviance + 1e-6).all()
