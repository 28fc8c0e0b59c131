"""pyhf's other interpolation codes and its clipping, in the engine and in fits."""

from dataclasses import replace

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from likelihood.test_engine import check_derivatives
from scipy import optimize
from support import built, generated, histosys, normsys, random_point, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from
from pyhf_gvm.likelihood.binned import BinnedYields


def codes(normsys, histosys):
    settings = {"normsys": {"interpcode": normsys}, "histosys": {"interpcode": histosys}}
    return {"modifier_settings": settings}


KINKED = [codes("code1", "code0"), codes("code4", "code0"), codes("code1", "code4p")]
OPTIONS = [
    *KINKED,
    codes("code4", "code2"),
    codes("code1", "code2"),
    {"modifier_settings": {}},
    {"clip_sample_data": 40.0},
    {"clip_bin_data": 140.0},
    {"clip_sample_data": 30.0, "clip_bin_data": 130.0},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@given(st.integers(0, 10**6))
def test_yields_equal_pyhfs(options, seed):
    spec = generated(seed)
    del spec["channels"][0]["samples"][2]  # pyhf clips a sample even where it is absent
    data, model = built(spec, **options)
    problem, rng = problem_from(data, model, {}), np.random.default_rng(seed)
    x = np.array([random_point(model, rng) for _ in range(2)])
    interpolated = problem.likelihood.response.interpolated
    x[1, interpolated] = rng.choice([-1.0, 0.0, 1.0], interpolated.sum())
    for likelihood in (problem.likelihood, problem.likelihood.on_numpy()):
        assert isinstance(likelihood.response, BinnedYields)
        wanted = [model.expected_actualdata(point) for point in x]
        np.testing.assert_allclose(likelihood.response.expected(x), wanted, rtol=1e-12)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("bins", [2, 14])
def test_derivatives_also_with_soft_clipping(options, bins):
    data, model = built(generated(5, bins), **options)
    problem, x = problem_from(data, model, {}), random_point(model, np.random.default_rng(5))
    check_derivatives(problem.on_numpy(), x)
    softer, _ = problem.likelihood.softened(np.array([[0.3]]), x[None], problem.data)
    with np.errstate(all="ignore"):
        check_derivatives(replace(problem, likelihood=softer), x)


def lowest(model, data, ranges):
    """Without gradients, since there are kinks and plateaus."""

    def twice_nll(x):
        return np.nan_to_num(-2 * model.logpdf(np.clip(x, *np.transpose(ranges)), data)[0], nan=1e9)

    with np.errstate(all="ignore"):
        start = optimize.brute(twice_nll, ranges, Ns=25, finish=None)
        for _ in range(2):
            found = optimize.minimize(twice_nll, start, method="Nelder-Mead", tol=1e-9)
            start = found.x
    return found.fun


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("options", [*KINKED, codes("code4", "code2")], ids=str)
@pytest.mark.parametrize("observed", [[90, 45], [112, 62], [135, 50], [75, 64]], ids=str)
@pytest.mark.long_on_numpy
def test_minima_on_and_across_kinks(options, observed):
    shape = histosys("shape", [108, 53], [105, 46], epsilon=0.3)
    background = sample("b", [100, 50], shape, normsys("norm", 1.08, 1.03))
    data, model = built(workspace(observed, signal([0, 1]), background), **options)
    result = pyhf_gvm.fit(data, model, fix={"mu": 1})

    class Held:
        def logpdf(self, x, data):
            return model.logpdf(np.insert(x, model.config.poi_index, 1.0), data)

    assert result.twice_nll <= lowest(Held(), data, [(-4, 4), (-4, 4)]) + 1e-6
    assert result.twice_nll == pytest.approx(-2 * model.logpdf(result.parameters, data)[0])


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("observed", [[30, 90], [10, 75], [44, 40], [31, 57]], ids=str)
def test_minima_on_and_beyond_the_corner_of_clipping(observed):
    fakes = sample("fakes", [3, 10], histosys("s", [0, 20], [6, 0], epsilon=0.3))
    samples = signal([10, 2]), sample("b", [30, 40]), fakes
    spec = workspace(observed, *samples, parameters=[{"name": "mu", "bounds": [[-5, 5]]}])
    data, model = built(spec, clip_sample_data=0.0)
    assert model.config.par_order == ["s", "mu"]
    wanted = lowest(model, data, [(-8, 8), (-5, 5)])
    assert pyhf_gvm.fit(data, model).twice_nll == pytest.approx(wanted, abs=2e-5)


def test_the_flag_that_the_warning_names_removes_it(command, saved):
    fakes = sample("fakes", [3, 10], histosys("s", [0, 20], [6, 0], epsilon=0.5))
    spec = workspace([15, 100], signal([0, 0]), sample("b", [30, 40]), fakes)
    line = ["fit", saved(spec), "--fix", "mu=0"]
    (warning,) = [w for w in command.json(*line)["warnings"] if w["code"] == "negative-yield"]
    assert "--clip-samples" in warning["message"]
    clipped = command.json(*line, "--clip-samples")
    assert "negative-yield" not in str(clipped["warnings"])
    data, model = built(spec, clip_sample_data=0.0)
    assert clipped["twice_nll"] == pytest.approx(lowest(model, data, [(0, 9), (0, 0)]), abs=1e-5)
    table = saved("value,stat\n1,1\n2,1\n", "table.csv")
    assert "Drop --clip-samples" in command.refusal("fit", table, "--clip-samples")


def test_a_checkpoint_knows_of_clipping(tmp_path):
    options = {"calctype": "toybased", "ntoys": 10, "checkpoint": tmp_path / "toys"}
    pyhf_gvm.significance(*built(generated(1)), **options)
    with pytest.raises(pyhf_gvm.InputError, match="another model"):
        pyhf_gvm.significance(*built(generated(1), clip_sample_data=-1e9), **options)


def test_a_plain_pyhf_model_keeps_its_settings():
    spec, options = pyhf_gvm.Workspace(generated(2)).without_epsilon(), OPTIONS[0] | OPTIONS[-1]
    model = spec.model(**options)
    result = pyhf_gvm.fit(spec.data(model), model)
    assert type(model) is pyhf.Model
    assert result.method == "newton"
    assert result.twice_nll == pytest.approx(
        -2 * model.logpdf(result.parameters, spec.data(model))[0]
    )


def test_an_unknown_code_is_refused():
    with pytest.raises(pyhf_gvm.InputError, match="no interpolation 'code3'"):
        built(generated(1), **codes("code3", "code0"))
