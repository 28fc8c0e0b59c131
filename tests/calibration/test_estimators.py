"""Whole results against a Poisson sum, in ways that fail if a part of an estimator is broken."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import built, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.calibration.toys import statistics
from pyhf_gvm.calibration.toys.tails import profiles
from pyhf_gvm.fitting.toy_fits import local_fits

BACKGROUND = 10_000  # so many events that hardly any toys tie
BANDS = stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), BACKGROUND)


def counting(observed):
    """μ = 1 is one standard deviation."""
    return built(workspace([observed], signal([100.0]), sample("b", [BACKGROUND])))


def exact_cls(count, strength):
    tails = stats.poisson.cdf(count, [BACKGROUND + 100 * strength, BACKGROUND])
    return tails[0] / tails[1]


def exact_limit(count):
    return optimize.brentq(lambda strength: exact_cls(count, strength) - 0.05, 0, 10)


def exact_significance(count):
    return stats.norm.isf(stats.poisson.sf(count - 1, BACKGROUND))


@pytest.fixture
def stuck_fits(monkeypatch):
    """The local fit under the hypothesis ends 12 too high in one toy of 20. A search does not."""

    def stuck(problem, task, *starts, **options):
        fits = local_fits(problem, task, *starts, **options)
        is_held = task.lower[:, problem.poi] == task.upper[:, problem.poi]
        fits.deviance[is_held & (task.data.observed[:, 0] % 20 == 7)] += 12.0
        return fits

    for module in (statistics, profiles):
        monkeypatch.setattr(module, "local_fits", stuck)


@pytest.mark.usefixtures("stuck_fits")
def test_checks_mend_stuck_fits_in_a_limit():
    found = pyhf_gvm.upper_limit(*counting(10_000), only="observed", precision=0.05, seed=1)
    assert found.limit_obs == pytest.approx(exact_limit(10_000), abs=3 * found.limit_obs_error)
    assert found.limit_obs_error < 0.1


@pytest.mark.usefixtures("stuck_fits")
def test_checks_mend_stuck_fits_in_cls():
    found = pyhf_gvm.hypotest(2.0, *counting(10_000), precision=0.05, seed=1)
    values = np.array([found.cls_obs, *found.cls_exp[2:4]])
    errors = np.array([found.cls_obs_error, *found.cls_exp_error[2:4]])
    wanted = [exact_cls(count, 2.0) for count in (10_000, *BANDS[2:4])]
    assert (np.abs(values - wanted) < 3 * errors).all()
    assert found.cls_obs_error < 0.2 * wanted[0]


@pytest.mark.usefixtures("stuck_fits")
@pytest.mark.parametrize("observed", [10_170, 10_300], ids=["plain toys", "subset simulation"])
def test_checks_mend_stuck_fits_in_a_significance(observed):
    found = pyhf_gvm.significance(*counting(observed), precision=0.05, seed=1)
    wanted = exact_significance(observed)
    assert found.significance == pytest.approx(wanted, abs=3 * found.significance_error)
    assert found.significance_error < 0.07


def six_limits(seed):
    found = pyhf_gvm.upper_limit(*counting(10_050), precision=0.1, seed=seed)
    values = np.subtract([found.limit_obs, *found.limit_exp], [*map(exact_limit, (10_050, *BANDS))])
    return values / [found.limit_obs_error, *found.limit_exp_error]


def five_cls(seed):
    """Without the +2σ band, whose statistic is 0."""
    found = pyhf_gvm.hypotest(1.5, *counting(10_050), precision=0.1, seed=seed)
    wanted = [exact_cls(count, 1.5) for count in (10_050, *BANDS)]
    values = np.subtract([found.cls_obs, *found.cls_exp], wanted)
    return values[:5] / [found.cls_obs_error, *found.cls_exp_error[:4]]


def one_significance(seed):
    found = pyhf_gvm.significance(*counting(10_130), precision=0.1, seed=seed)
    return (found.significance - exact_significance(10_130)) / found.significance_error


@pytest.mark.parametrize("pulls_of", [six_limits, five_cls, one_significance])
def test_results_scatter_about_the_truth_as_their_errors_say(pulls_of):
    pulls = np.array([pulls_of(seed) for seed in range(20)])
    assert abs(pulls.mean()) < 0.5
    assert 0.65 < np.sqrt(np.mean(pulls**2)) < 1.35
