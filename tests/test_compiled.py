"""The compiled Newton steps, held to the numpy ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    built,
    example,
    generated,
    histosys,
    published,
    random_point,
    realdata,
    reference,
    sample,
    signal,
    workspace,
)
from test_engine import engine
from test_groups import three_measurements

import pyhf_gvm
from pyhf_gvm.fitting.compiled import deviance
from pyhf_gvm.likelihood import gvm


@given(st.integers(0, 10**6), st.sampled_from([None, 14]), st.booleans())
def test_value_and_derivatives(seed, bins, zeros):
    problem, _, model = engine(
        pyhf_gvm.Workspace(generated(seed, bins)).with_epsilon({"shape_Z": 0.4})
    )
    likelihood, x = problem.likelihood, random_point(model, np.random.default_rng(seed))
    if zeros:
        x[model.config.poi_index] = x[model.config.par_slice("free").start] = 0.0
    order = np.argsort(likelihood.response.layout.position)
    fields = *problem.data[:3], gvm.tail_weight(problem.data.epsilon)
    kernel = problem.with_optimizer("compiled").likelihood.kernel
    arguments = kernel._model, deviance.Data(*(field[0] for field in fields)), x[order]
    assert deviance.deviance(*arguments) == pytest.approx(
        likelihood.deviance(x[None], problem.data)[0], rel=1e-12
    )
    gradient, rows, own, stiffness = deviance.derivatives(*arguments)
    hessian = np.diag(own)
    hessian[:, : rows.shape[1]] += np.tril(rows)
    wanted = likelihood.derivatives(x[None], problem.data)
    np.testing.assert_allclose(gradient, wanted.gradient[0, order], atol=1e-9)
    np.testing.assert_allclose(stiffness, wanted.stiffness[0, order], rtol=1e-9)
    np.testing.assert_allclose(
        hessian, np.tril(wanted.hessian.dense(0)[np.ix_(order, order)]), atol=1e-8
    )


@pytest.mark.parametrize(
    "spec",
    [
        example(),
        generated(4, bins=14),
        workspace([0, 70], signal([0, 1]), sample("b", [2, 100], histosys("s", [4, 110], [0, 90]))),
        workspace(
            [150, 9], signal([0, 1]), sample("b", [100, 9], histosys("s", [120, 9], [120, 9]))
        ),
    ],
    ids=["example", "local parameters", "wall", "saddle"],
)
def test_same_results(spec):
    arguments = built(spec)
    assert pyhf_gvm.fit(*arguments, optimizer="compiled").method == "compiled"
    plain, compiled = (
        pyhf_gvm.hypotest(1, *arguments, optimizer=name) for name in ("newton", "compiled")
    )
    assert [compiled.cls_obs, *compiled.cls_exp] == pytest.approx(
        [plain.cls_obs, *plain.cls_exp], abs=1e-6
    )


def test_same_toys_on_workers():
    options = {"calctype": "toybased", "ntoys": 600, "seed": 1}
    plain = pyhf_gvm.hypotest(1, *built(example()), **options)
    compiled = pyhf_gvm.hypotest(1, *built(example()), optimizer="compiled", jobs=2, **options)
    assert (compiled.clsb, compiled.clb) == (plain.clsb, plain.clb)


def test_groups_stay_with_numpy():
    assert pyhf_gvm.fit(*built(three_measurements()), optimizer="compiled").method == "newton"


@realdata
@pytest.mark.parametrize("name", ["atlas_3L_eRJR", "atlas_ttbar_ljets", "fourtop"])
def test_same_minima_on_published_workspaces(name):
    row = next(
        r
        for r in reference("binned.json")
        if r["workspace"].startswith(name) and r["epsilon"] == 0.6
    )
    result = pyhf_gvm.scan(*published(name, 0.6), values=[row["test_poi"]], optimizer="compiled")
    assert result.statistic[0] == pytest.approx(row["w"], abs=0.002)
