"""cabinetry on our model, pyhf on our optimizer, and our commands under pyhf's."""

import json

import cabinetry
import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from pyhf.cli import cli as pyhf_cli
from studies.test_studies import excess
from support import EXAMPLE, built, modifier, normsys, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.cli import cli


@pytest.fixture
def newton():
    pyhf.set_backend("numpy", pyhf_gvm.newton_optimizer())
    yield
    pyhf.set_backend("numpy", "scipy")


def test_cabinetry():
    top = sample(
        "top", [60, 30], normsys("s", 1.2, epsilon=0.4), modifier("stat", "staterror", [3, 2])
    )
    fakes = sample("fakes", [20, 10], modifier("shape", "shapesys", [4, 3]))
    data, model = built(workspace([105, 75], signal([5, 25]), top, fakes))
    ours, fitted = pyhf_gvm.fit(data, model), cabinetry.fit.fit(model, data, goodness_of_fit=True)
    np.testing.assert_allclose(fitted.bestfit, ours.parameters, atol=5e-3)
    assert fitted.best_twice_nll == pytest.approx(ours.twice_nll, abs=1e-3)
    plain = pyhf_gvm.goodness_of_fit(data, model, correction="none")
    assert fitted.goodness_of_fit == pytest.approx(plain.p_value, abs=1e-3)

    scanned = cabinetry.fit.scan(model, data, "mu", n_steps=3, par_range=(0.5, 1.5))
    wanted = pyhf_gvm.scan(data, model, values=scanned.parameter_values).statistic
    np.testing.assert_allclose(scanned.delta_nlls, wanted, atol=2e-3)

    ranked = cabinetry.fit.ranking(model, data, fit_results=fitted)
    place, poi = ranked.labels.index("s"), model.config.poi_index
    moved = pyhf_gvm.fit(data, model, fix={"s": ranked.bestfit[place] + 1}).parameters[poi]
    assert ranked.prefit_up[place] == pytest.approx(moved - ours.parameters[poi], abs=5e-3)

    predicted = cabinetry.model_utils.prediction(model, fit_results=fitted)
    np.testing.assert_allclose(
        np.sum(predicted.model_yields[0], axis=0), model.expected_actualdata(fitted.bestfit)
    )


def test_pyhf_hypotest_on_our_optimizer(newton):
    model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    data = [51, 48, *model.config.auxdata]
    observed, bands = pyhf.infer.hypotest(1.0, data, model, return_expected_set=True)
    pyhf.set_backend("numpy", "scipy")
    wanted = pyhf.infer.hypotest(1.0, data, model, return_expected_set=True)
    np.testing.assert_allclose([observed, *bands], [wanted[0], *wanted[1]], atol=1e-5)


def test_the_optimizer_brings_the_search(newton):
    data, model = built(excess(), {"rare": 0.5})
    ours = pyhf.infer.hypotest(0.0, data, model, test_stat="q0")
    assert ours == pytest.approx(
        pyhf_gvm.significance(data, model, correction="none").p_value, rel=1e-6
    )
    pyhf.set_backend("numpy", "scipy")
    assert pyhf.infer.hypotest(0.0, data, model, test_stat="q0") < ours / 100


def test_the_optimizer_returns_what_minuit_would(newton):
    data, model = built(excess())
    flags = {
        f"return_{name}": True
        for name in ("uncertainties", "correlations", "fitted_val", "result_obj")
    }
    *ours, result = pyhf.infer.mle.fit(data, model, **flags)
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-4))
    for found, wanted in zip(ours, pyhf.infer.mle.fit(data, model, **flags)[:3], strict=True):
        np.testing.assert_allclose(found, wanted, atol=0.01)
    assert result.success


def test_the_optimizer_leaves_other_objectives_to_pyhf(newton):
    data, model = built(excess())
    found = pyhf.optimizer.minimize(
        lambda x, *_: np.sum((x - 0.5) ** 2, keepdims=True), data, model, [1.0] * 3, [(0, 2)] * 3
    )
    np.testing.assert_allclose(found, 0.5, atol=1e-4)


def test_mounted_as_pyhf_gvm(command, monkeypatch):
    monkeypatch.setattr(pyhf_cli, "commands", dict(pyhf_cli.commands))
    pyhf_cli.add_command(cli)
    result = CliRunner().invoke(pyhf_cli, ["gvm", "cls", str(EXAMPLE)])
    assert json.loads(result.stdout) == command.json("cls", EXAMPLE)
    assert CliRunner().invoke(pyhf_cli, ["gvm", "cls", "missing.json"]).exit_code == 2
