"""Real LHC likelihoods, against pyhf and against values from a separate implementation."""

import numpy as np
import pyhf
import pytest
from support import codes, published, random_point, realdata, reference

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.fitting.batch import fit_all
from pyhf_gvm.fitting.profile import Profile, as_pyhf_tests_it
from pyhf_gvm.numerics.arrays import take

ROWS = reference("binned.json")
# Where a lower minimum than the table's is known: w, and the Bartlett factor there. The test
# confirms every minimum with pyhf's logpdf.
LOWER = {
    ("atlas_3L_eRJR.json.gz", 0.3): {"w": 4.93103, "bartlett_at_test_poi": 1.05864},
    ("atlas_3L_offshell.json.gz", 0.6): {"w": 12.22696, "bartlett_at_test_poi": 1.11268},
}


def long_if_largest(row):
    return pytest.param(row, marks=[pytest.mark.long] * ("resonance" in row["workspace"]))


def check_engine(data, model):
    """With no ε our Model is pyhf's, unchanged, so its logpdf is the independent one."""
    assert type(model.constraint_model).__module__ == "pyhf.pdf"
    rng = np.random.default_rng(0)
    with running(data, model, {}) as run:
        likelihood, dataset = run.problem.likelihood, run.problem.data
        assert run.problem.optimizer == "newton"
        for _ in range(3):
            x = random_point(model, rng, spread=0.6)
            yields = likelihood.response.expected(x[None])[0]
            np.testing.assert_allclose(yields, model.expected_actualdata(x), rtol=1e-10)
            while (model.expected_actualdata(x) < 0).any():
                x = 0.5 * (x + model.config.suggested_init())
            ours = likelihood.deviance(x[None], dataset)[0] + likelihood.saturated(dataset)
            assert ours == pytest.approx(-2 * model.logpdf(x, data)[0], rel=1e-10)


@realdata
@pytest.mark.parametrize(
    "row",
    [*map(long_if_largest, ROWS)],
    ids=lambda row: f"{row['workspace'][:-8]}-{row['epsilon']}",
)
def test_reference_row(row):
    row = row | LOWER.get((row["workspace"], row["epsilon"]), {})
    data, model = published(row["workspace"], row["epsilon"])
    if not row["epsilon"]:
        check_engine(data, model)
    best, poi = pyhf_gvm.fit(data, model), model.config.poi_name
    close = 0.01 * best.uncertainties[poi][0]
    assert best.mle_parameters[poi][0] == pytest.approx(row["poi_hat"], abs=close)
    assert best.twice_nll == pytest.approx(row["twice_nll"], abs=0.002)

    with running(data, model, {}) as run:
        tested = [run.problem.poi]
        profile = as_pyhf_tests_it(run.problem, lambda own: Profile(own, tested))
        points = profile.best.x, profile.at(row["test_poi"]).x
        factors = [run.method.analytic_factor(run.problem, x, tested) for x in points]
        assert profile.statistic(row["test_poi"]) == pytest.approx(row["w"], abs=0.002)
    free, held = (-2 * model.logpdf(x[0], data)[0] for x in points)
    assert held - free == pytest.approx(row["w"], abs=0.002)
    wanted = [row["bartlett_at_best_fit"], row["bartlett_at_test_poi"]]
    assert factors == pytest.approx(wanted, abs=0.002)

    gof = pyhf_gvm.goodness_of_fit(data, model)
    assert gof.statistic == pytest.approx(row["gof_q"], abs=0.002)
    assert gof.ndof == row["gof_ndof"]
    assert gof.ndof * (gof.bartlett_factor or 0) == pytest.approx(row["gof_mean"], abs=0.01)
    if "interval" in row:
        np.testing.assert_allclose(
            pyhf_gvm.interval(data, model).intervals, [row["interval"]], atol=close
        )


@realdata
def test_the_point_at_which_pyhf_fails():
    result = pyhf_gvm.scan(*published("atlas_ttbar_ljets"), values=[1.0376, 1.05, 1.1])
    assert result.statistic[0] == pytest.approx(1.0, abs=0.002)
    assert 1 < result.statistic[1] < result.statistic[2]


@realdata
def test_cls_equals_pyhf():
    data, model = published("atlas_displaced_leptons")
    observed, bands = pyhf.infer.hypotest(1.0, data, model, return_expected_set=True)
    ours = pyhf_gvm.hypotest(1.0, data, model)
    np.testing.assert_allclose([ours.cls_obs, *ours.cls_exp], [observed, *bands], atol=1e-4)


@realdata
def test_warnings_name_the_source():
    result = pyhf_gvm.significance(*published("fourtop", 0.3))
    assert codes(result) == {"outside-expansion", "several-minima", "few-events", "one-sided"}
    named = {"outside-expansion": "ttt_Xsec", "several-minima": "ttt_Xsec", "one-sided": "ttt in"}
    assert all(named.get(warning.code, "") in warning.message for warning in result.warnings)
    assert "negative-yield" in codes(pyhf_gvm.scan(*published("atlas_3L_eRJR", 0.6), values=[1]))


@realdata
def test_a_minimum_that_only_a_raised_normalisation_reaches():
    """A toy whose lowest minimum has five times the single top, found by the exhaustive search."""
    with running(*published("atlas_1Lbb", 0.6), {}) as run:
        problem, best = run.problem, Profile(run.problem).best.x
        toy = take(
            GeneratingValues.at(problem, best, []).toys(problem, 50, np.random.SeedSequence(1)),
            [27],
        )
        tested = best[0, problem.poi] + 3 * Bartlett(problem, best).resolution(problem.poi)
        task = problem.task._replace(data=toy).fixing([problem.poi], tested)
        fits = fit_all(problem.toy_descent, task, best, spare=best)
    assert fits.deviance[0] == pytest.approx(38.014, abs=0.01)
