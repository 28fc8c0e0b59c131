"""Shared variances and ε on shapesys in workspaces."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from likelihood.test_engine import check_derivatives, engine
from scipy import stats
from support import built, generated, histosys, modifier, random_point, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm import InputError, Workspace

RHO = [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]
TOTAL, UNIT = 1e8, 1e4


def three_measurements(**group):
    """1, 4 and −2, each ±1 ±2, as large counts whose systematics form a group."""
    shifts = [
        histosys(n, TOTAL + 2 * UNIT * row, TOTAL - 2 * UNIT * row)
        for n, row in zip("abc", np.eye(3), strict=True)
    ]
    return workspace(
        TOTAL + UNIT * np.array([1, 4, -2]),
        signal([UNIT] * 3),
        sample("b", [TOTAL] * 3, *shifts),
        parameters=[{"name": "mu", "bounds": [[-90, 90]]}],
        epsilon_groups=[
            {"name": "g", "parameters": list("abc"), "epsilon": 0.3, "correlation": RHO} | group
        ],
    )


def with_shapesys(epsilon):
    background = sample("b", [5000, 3000], modifier("s", "shapesys", [300, 200], epsilon=epsilon))
    return workspace(
        [5900, 3500],
        signal([500, 500]),
        background,
        parameters=[{"name": "mu", "bounds": [[-9, 9]]}],
    )


def grouped(seed, bins=None):
    spec = generated(seed, bins)
    spec["measurements"][0]["config"]["epsilon_groups"] = [
        {
            "name": "pair",
            "parameters": ["a", "lumi"],
            "epsilon": 0.4,
            "correlation": [[1, 0.6], [0.6, 1]],
        },
        {"name": "mc", "parameters": ["stat_Z", "shape_Z"], "epsilon": 0.2},
    ]
    return Workspace(spec).with_epsilon({"shape_A": 0.5})


def test_logpdf_is_a_multivariate_student_t(backend):
    _, model = built(three_measurements())
    x, aux = np.array([0.5, -2.0, 1.0, 1.0]), np.array([0.1, 0.0, -0.3])
    wanted = stats.multivariate_t(x[:3], RHO, df=0.5 / 0.09).logpdf(aux)
    assert float(model.constraint_logpdf(aux, x)) == pytest.approx(wanted, rel=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([None, 14]))
def test_engine_with_groups_and_shapesys(seed, bins):
    problem, data, model = engine(grouped(seed, bins))
    x, likelihood = random_point(model, np.random.default_rng(seed)), problem.likelihood
    ours = likelihood.deviance(x[None], problem.data)[0] + likelihood.saturated(problem.data)
    assert ours == pytest.approx(-2 * model.logpdf(x, data)[0], rel=1e-11)
    check_derivatives(problem, x)


@given(st.integers(0, 10**6))
def test_a_group_of_one_is_a_plain_epsilon(seed):
    spec = generated(seed)
    plain = pyhf_gvm.interval(*built(spec, {"a": 0.5}), cl=0.9)
    spec["measurements"][0]["config"]["epsilon_groups"] = [
        {"name": "g", "parameters": ["a"], "epsilon": 0.5}
    ]
    group = pyhf_gvm.interval(*built(spec), cl=0.9)
    np.testing.assert_allclose(group.intervals, plain.intervals, atol=1e-5)
    assert group.bartlett_factor == pytest.approx(plain.bartlett_factor, rel=1e-6)


@pytest.mark.parametrize("correction", ["bartlett", "rstar"])
def test_a_correlated_group_equals_the_combination(correction):
    source = {"name": "g", "shifts": [2, 2, 2], "correlation": RHO, "epsilon": 0.3}
    wanted = pyhf_gvm.average(
        pyhf_gvm.Combination([1, 4, -2], 1, sources=[source]), correction=correction
    )
    arguments = built(three_measurements())
    np.testing.assert_allclose(
        pyhf_gvm.interval(*arguments, correction=correction).intervals, wanted.intervals, atol=1e-3
    )
    assert pyhf_gvm.goodness_of_fit(*arguments).p_value == pytest.approx(
        wanted.gof.p_value, rel=1e-3
    )


def test_shapesys_takes_its_deviance_as_the_squared_pull():
    (data, model), (_, plain) = built(with_shapesys(0.5)), built(with_shapesys(1e-9))
    aux, points = np.array(data[2:]), np.array([[1, 1.0, 1.0], [1, 1.3, 1.0]])
    ours, deviance = (
        -2 * np.diff([m.constraint_logpdf(aux, x) for x in points])[0] for m in (model, plain)
    )
    assert deviance == pytest.approx(2 * aux[0] * (0.3 - np.log(1.3)))
    assert ours == pytest.approx(3 * np.log1p(0.5 * deviance))


@pytest.mark.parametrize(
    "spec", [three_measurements(epsilon=0.2), with_shapesys(0.2)], ids=["group", "shapesys"]
)
def test_analytic_factor_agrees_with_toys(spec):
    analytic = pyhf_gvm.interval(*built(spec)).bartlett_factor
    toys = pyhf_gvm.interval(*built(spec), correction="bartlett-mc", ntoys=20_000, seed=2)
    assert toys.bartlett_factor == pytest.approx(analytic, abs=3 * toys.bartlett_factor_error)
    assert analytic > 1 + 5 * toys.bartlett_factor_error


def test_groups_survive_edits():
    original = Workspace(three_measurements())
    group = original.prune(modifiers=["b"]).rename({"c": "d"})["measurements"][0]["config"][
        "epsilon_groups"
    ][0]
    assert (group["parameters"], group["correlation"]) == (["a", "d"], [[1, -0.2], [-0.2, 1]])
    other = original.without_epsilon().rename(channels={"SR": "CR"})
    model = original.model()
    for result in (
        Workspace.combine(other, original, "outer"),
        Workspace.sorted(original),
        Workspace.build(model, original.data(model)),
    ):
        assert result.model().epsilon == {"g": 0.3}


def test_rules_set_a_group_as_a_whole():
    for rule in ("g=0.5", "*=0.5", "histosys/*=0.5"):
        assert built(three_measurements(), [rule])[1].epsilon == {"g": 0.5}
    with pytest.raises(InputError, match="Name the group"):
        built(three_measurements(), ["a=0.5"])


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"parameters": ["a", "b", "mu"]}, "no constraint"),
        ({"parameters": ["a", "b", "a"]}, "twice"),
        ({"parameters": ["a", "b"]}, "2 rows"),
        ({"correlation": np.ones((3, 3))}, "positive definite"),
        ({"correlation": np.triu(RHO)}, "not symmetric"),
        ({"correlation": np.array(RHO) * 3 - 2 * np.eye(3)}, "within ±1"),
    ],
)
def test_bad_groups(group, message):
    with pytest.raises(InputError, match=message):
        built(three_measurements(**group))
