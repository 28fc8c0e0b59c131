"""Hypotheses on totals, ratios and differences, against a separate implementation."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import case, problem_of, reference

import pyhf_gvm
from pyhf_gvm.calibration.methods import BartlettCorrection, Method, ProfileConstruction
from pyhf_gvm.calibration.toys.running.supply import ToySettings
from pyhf_gvm.documents.formulas import parse
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.quantities import with_quantities

EXPECTED = reference("unfolding_expected.json")
TESTS = {
    "all_at_1": {f"mu{i}": 1.0 for i in range(4)},
    "all_equal": {f"mu{i} - mu0": 0.0 for i in (1, 2, 3)},
    "two_held": EXPECTED["two_held"]["at"],
}


@pytest.fixture(autouse=True)
def as_in_a_run():
    """A fit may try points that have no likelihood."""
    with np.errstate(all="ignore"):
        yield


@cache
def unfolding():
    return pyhf_gvm.Workspace(case("unfolding")).with_epsilon({"th_*": 0.4})


def profile_of(*formulas):
    quantities = {f"[{text}]": parse(text) for text in formulas}
    problem = with_quantities(problem_of(unfolding()), quantities)
    return Profile(problem, [problem.index(name) for name in quantities])


@pytest.mark.parametrize(
    "name", ["total", pytest.param("fraction0", marks=pytest.mark.long), "ratio"]
)
def test_the_interval_of_a_quantity(name):
    wanted = EXPECTED["quantities"][name]
    profile, width = profile_of(wanted["formula"]), np.ptp(wanted["interval_uncorrected"])
    plain, corrected = (
        method(profile.problem, ToySettings()).interval(profile, 0.682689, Notices())
        for method in (Method, BartlettCorrection)
    )
    assert profile.best.x[0, profile.tested] == pytest.approx(wanted["best_fit"], abs=0.002 * width)
    assert plain.pieces[0] == pytest.approx(wanted["interval_uncorrected"], abs=0.002 * width)
    assert corrected.pieces[0] == pytest.approx(wanted["interval_bartlett_mc"], abs=0.02 * width)


@pytest.mark.parametrize("name", TESTS)
def test_several_quantities_at_once(name):
    wanted, profile = EXPECTED[name], profile_of(*TESTS[name])
    hypothesis = profile.hypothesis(*TESTS[name].values())
    assert profile.fitted(hypothesis).statistic == pytest.approx(wanted["statistic"], abs=0.002)
    with ProfileConstruction(profile.problem, ToySettings(seed=1, precision=0.1)) as method:
        tail = method.tail(profile, hypothesis, wanted["statistic"], 2, None)
    assert tail.value == pytest.approx(wanted["p_value_toys"], abs=3 * tail.error)
    factor = BartlettCorrection(profile.problem, ToySettings()).analytic_factor(
        profile.problem, profile.fitted(hypothesis).held, hypothesis.tested
    )
    sigmas = stats.norm.isf(0.5 * stats.chi2.sf(wanted["statistic"] / factor, wanted["ndof"]))
    assert sigmas == pytest.approx(stats.norm.isf(0.5 * wanted["p_value_toys"]), abs=0.1)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["mu0 - mu0"], "changes with no free parameter"),
        (["sqrt(mu3 - mu0)"], "is undefined"),
        (["mu0 / mu1", "mu1 / mu0"], "depend on each other"),
    ],
)
def test_quantities_that_cannot_be_held_are_refused(formulas, message):
    with pytest.raises(pyhf_gvm.InputError, match=message):
        profile_of(*formulas)
