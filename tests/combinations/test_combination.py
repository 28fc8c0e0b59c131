"""Averages and curve fits, against the papers, BLUE, closed forms and another implementation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import SHARED, codes, realdata, reference

import pyhf_gvm
from pyhf_gvm import Combination

# In two reference rows the toolkit's Minuit stopped short. Its own likelihood ratio is lower at
# these values than at its best fit, and test_toy2_minimum finds the first independently.
TRUE_MINIMA = {1.3294: 1.33211, 172.9197: 172.9208}

seeds = st.integers(0, 10**6)


def five(middle, epsilon):
    return Combination([8, 9, middle, 11, 12], 1, syst=1, epsilon=epsilon)


def muon(epsilon):
    return Combination([20.61, 18.10], [0.41, 0], syst=[0, 0.43], epsilon=[0, epsilon])


def ends(combination, **options):
    return np.ravel(pyhf_gvm.interval(combination, **options).intervals)


def test_five_measurements():
    assert ends(five(10, 0.2), correction="none") == pytest.approx([9.3603, 10.6397], abs=1e-4)
    assert ends(five(10, 0.2)) == pytest.approx([9.3424, 10.6576], abs=1e-4)
    assert pyhf_gvm.interval(five(20, 0.2)).best_fit == pytest.approx(10.748, abs=1e-3)
    assert ends(five(20, 0.2), correction="none") == pytest.approx([9.998, 11.511], abs=1e-3)
    assert ends(five(20, 0.2)) == pytest.approx([9.975, 11.535], abs=1e-3)
    assert ends(five(20, 0.01)) == pytest.approx([11.998 - 0.633, 11.998 + 0.633], abs=1e-3)


def test_two_disjoint_intervals():
    result = pyhf_gvm.interval(Combination([5, 15], 1, syst=1, epsilon=0.5), correction="none")
    np.testing.assert_allclose(result.intervals, [[4.206, 6.981], [13.019, 15.794]], atol=1e-3)
    assert "several-minima" in codes(result)


@pytest.mark.parametrize(
    ("epsilon", "halves"),
    [
        (0.2, (0.9803, 1.0398, 1.0402)),
        (0.4, (0.9259, 1.1613, 1.1647)),
        (0.6, (0.8497, 1.3887, 1.3881)),
    ],
)
def test_one_measurement_with_no_statistical_error(epsilon, halves):
    for correction, half in zip(("none", "bartlett", "rstar"), halves, strict=True):
        found = ends(Combination([0], syst=1, epsilon=epsilon), correction=correction)
        assert found == pytest.approx([-half, half], abs=1e-4)


@pytest.mark.parametrize(("epsilon", "sigmas"), [(0, 4.2246), (0.3, 3.137), (0.6, 1.954)])
def test_muon_anomaly(epsilon, sigmas):
    assert pyhf_gvm.goodness_of_fit(muon(epsilon)).significance == pytest.approx(sigmas, abs=1e-3)


def test_muon_anomaly_with_toys():
    result = pyhf_gvm.goodness_of_fit(muon(0.6), calctype="toybased", ntoys=10_000, seed=1)
    assert result.significance == pytest.approx(1.94, abs=3 * result.significance_error)
    assert result.toy_failures == 0


def test_coverage_of_two_measurements():
    two = Combination([10, 10], 1, syst=1, epsilon=0.5)
    result = pyhf_gvm.coverage(
        two, cl=0.683, methods=["none"], variances="nominal", ntoys=10_000, seed=1
    )
    assert result.coverage["none"][0] == pytest.approx(0.631, abs=3 * np.hypot(0.005, 0.005))


@given(seeds)
@pytest.mark.long
def test_profile_equals_the_lowest_root_of_the_cubic(seed):
    rng = np.random.default_rng(seed)
    values, stat, syst = rng.normal(0, 5, 4), rng.uniform(0.3, 2, 4), rng.uniform(0.3, 2, 4)
    epsilon = rng.uniform(0.1, 1, 4)

    def exact(mean):
        total = 0
        for y, s, v, r in zip(values - mean, stat**2, syst**2, 2 * epsilon**2, strict=True):
            roots = np.roots([1, -y, (v + (1 + r) * s) / r, -y * v / r])  # Cowan 2019, Eq. 58
            theta = roots[np.abs(roots.imag) < 1e-9].real
            total += ((y - theta) ** 2 / s + (1 + 1 / r) * np.log1p(r * theta**2 / v)).min()
        return total

    combination, grid = (
        Combination(values, stat, syst=syst, epsilon=epsilon),
        np.linspace(-12, 12, 49),
    )
    scan, lowest = (
        pyhf_gvm.scan(combination, values=grid),
        pyhf_gvm.goodness_of_fit(combination).statistic,
    )
    np.testing.assert_allclose(np.add(scan.statistic, lowest), [exact(m) for m in grid], atol=1e-6)
    assert lowest == pytest.approx(exact(scan.best_fit), abs=1e-6)


def random_inputs(seed, epsilon, count=5):
    rng = np.random.default_rng(seed)

    def correlation(rank):
        root = rng.normal(size=(count, rank))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T

    stat = rng.uniform(0.5, 2, count)
    sources = [
        {
            "name": f"s{rank}",
            "shifts": rng.normal(size=count),
            "correlation": correlation(rank),
            "epsilon": epsilon,
        }
        for rank in (1, 3, count + 2)
    ]
    sources.append(
        {
            "name": "own",
            "shifts": rng.normal(size=count),
            "variance": "independent",
            "epsilon": epsilon,
        }
    )
    return rng.normal(0, 2.5, count), correlation(3 * count) * np.outer(stat, stat), sources


@given(seeds, st.sampled_from([0, 1e-9, 1e-4]))
def test_vanishing_epsilon_is_blue(seed, epsilon):
    values, covariance, sources = random_inputs(seed, epsilon)
    total = covariance + sum(
        s.get("correlation", np.eye(5)) * np.outer(s["shifts"], s["shifts"]) for s in sources
    )
    weights = np.linalg.solve(total, np.ones(5))
    mean, error = weights @ values / weights.sum(), weights.sum() ** -0.5
    result = pyhf_gvm.average(
        Combination(values, covariance=covariance, sources=sources), cl=1 - 2 * stats.norm.sf(1)
    )
    assert [result.best_fit, *result.intervals[0]] == pytest.approx(
        [mean, mean - error, mean + error], abs=1e-5
    )
    assert result.gof.statistic == pytest.approx(
        (values - mean) @ np.linalg.solve(total, values - mean), rel=1e-5
    )
    assert result.gof.ndof == 4


@given(seeds, st.sampled_from([(0, 1e9), (0, 1e-9), (1e9, 1), (1e-9, 1), (-3, -2)]))
def test_shifting_rescaling_and_reordering(seed, transform):
    shift, scale = transform
    values, covariance, sources = random_inputs(seed, 0.4)
    order = np.random.default_rng(seed).permutation(5)
    moved = [
        source
        | {
            "shifts": scale * source["shifts"][order],
            "correlation": source.get("correlation", np.eye(5))[np.ix_(order, order)],
        }
        for source in sources[::-1]
    ]
    before = pyhf_gvm.average(Combination(values, covariance=covariance, sources=sources))
    after = pyhf_gvm.average(
        Combination(
            shift + scale * values[order],
            covariance=scale**2 * covariance[np.ix_(order, order)],
            sources=moved,
        )
    )
    back = np.sort((np.array([after.best_fit, *np.ravel(after.intervals)]) - shift) / scale)
    np.testing.assert_allclose(
        back, np.sort([before.best_fit, *np.ravel(before.intervals)]), atol=1e-5
    )
    assert after.bartlett_factor == pytest.approx(before.bartlett_factor, rel=1e-5)
    assert after.gof.p_value == pytest.approx(before.gof.p_value, rel=1e-5)


def test_a_shared_variance_can_take_the_blame():
    shifts = np.array([0.3, 0.3, 0.3, 0, 0, 0])
    values = np.array([9.0, -7, 8, 0, 0.3, -0.2])
    source = {"name": "s", "shifts": shifts, "correlation": "none", "epsilon": 0.5}

    def at_variance(log_variance):
        weights = 1 / (1 + np.exp(log_variance) * shifts**2)
        spread = weights @ (values - weights @ values / weights.sum()) ** 2
        return spread + 5 * (log_variance + np.log(2.5) - 1) + 2 * np.exp(-log_variance)

    lowest = min(at_variance(value) for value in np.linspace(-3, 10, 5000))
    result = pyhf_gvm.goodness_of_fit(Combination(values, 1, sources=[source]))
    assert result.statistic == pytest.approx(lowest, abs=1e-4)


def test_an_indefinite_matrix_is_repaired_only_with_epsilon():
    matrix = np.array([[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]])
    values, source = np.array([1, 2, 4]), {"name": "s", "shifts": [1, 1, 1], "correlation": matrix}
    combination, weights = (
        Combination(values, 1, sources=[source]),
        np.linalg.solve(matrix + np.eye(3), np.ones(3)),
    )
    plain = pyhf_gvm.interval(combination)
    assert plain.best_fit == pytest.approx(weights @ values / weights.sum())
    assert not plain.warnings
    repaired = pyhf_gvm.interval(combination.with_epsilon({"s": 0.1})).warnings[0]
    assert repaired.code == "repaired-correlation"
    assert f"{np.linalg.eigvalsh(matrix)[0]:.2g}" in repaired.message


def test_polynomial_and_function_equal_least_squares():
    x = np.linspace(0, 5, 8)
    y = 2 - x + 0.4 * x**2 + np.random.default_rng(1).normal(0, 0.5, 8)
    wanted, covariance = np.polyfit(x, y, 2, w=np.full(8, 2.0), cov="unscaled")
    result = pyhf_gvm.fit(Combination(y, 0.3, syst=0.4, x=x, degree=2))
    np.testing.assert_allclose(result.parameters, wanted[::-1], rtol=1e-8)
    assert result.uncertainties["c2"][0] == pytest.approx(covariance[0, 0] ** 0.5)
    assert result.twice_nll == pytest.approx(
        -2 * stats.norm.logpdf(y, np.polyval(wanted, x), 0.5).sum()
    )
    y[3] += 6
    common = {"syst": 0.4, "epsilon": 0.5, "x": x}
    function = Combination(
        y,
        0.3,
        mean=lambda x, a, b, c: a * x**2 + b * x + c,
        parameters=dict.fromkeys("abc", 0),
        **common,
    )
    for correction in ("bartlett", "rstar"):
        built_in = ends(
            Combination(y, 0.3, degree=2, **common), parameter="c2", correction=correction
        )
        assert ends(function, correction=correction) == pytest.approx(built_in, abs=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.long
def test_a_nonlinear_mean_with_no_statistical_errors(unit):
    x, y = np.arange(6.0), np.array([10.2, 6.0, 3.9, 6.5, 1.2, 0.9])

    def student(p):
        return 3 * np.log1p(0.5 * ((y - p[0] * np.exp(-x / p[1])) / 0.3) ** 2).sum()

    wanted = optimize.minimize(
        student, [10, 2], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )
    decay = Combination(
        y * unit,
        syst=0.3 * unit,
        epsilon=0.5,
        x=x * unit,
        mean=lambda x, size, life: size * np.exp(-x / life),
        parameters={"size": 5 * unit, "life": unit},
    )
    np.testing.assert_allclose(pyhf_gvm.fit(decay).parameters[:2] / unit, wanted.x, rtol=1e-5)
    low, high = ends(decay, parameter="life", correction="none") / unit
    for life in (low, high):
        profile = optimize.minimize_scalar(lambda size, life=life: student([size, life]), (9, 11))
        assert profile.fun - wanted.fun == pytest.approx(1, abs=1e-3)


def test_common_epsilon_equals_the_student_t_fit():
    values = np.array([0.3, -0.8, 0.1, 6.0, 1.1, -0.4, -4.0, 0.6])

    def exact(epsilon):
        return optimize.minimize_scalar(
            lambda m: -2 * stats.t.logpdf(values - m, 0.5 / epsilon**2).sum(), (-1, 1)
        ).fun

    wanted = optimize.minimize_scalar(exact, bounds=(0.05, 2))
    result = pyhf_gvm.fit_epsilon(Combination(values, syst=1))
    assert result.best_fit == pytest.approx(wanted.x, abs=1e-4)
    assert [exact(end) - wanted.fun for end in result.intervals[0]] == pytest.approx(
        [1, 1], abs=1e-3
    )
    assert pyhf_gvm.fit_epsilon(Combination(values / 10, syst=1)).best_fit == 0
    shared = Combination(
        values, 1, sources=[{"name": "s", "shifts": [1] * 8, "correlation": "none"}]
    )
    with pytest.raises(pyhf_gvm.InputError, match="share a variance"):
        pyhf_gvm.fit_epsilon(shared)


@pytest.mark.parametrize("epsilon", [0.015, 0.025, 0.3, 1.0, 2.0])
def test_conversions(epsilon):
    size = pyhf_gvm.sample_size(epsilon)
    error = stats.chi(size - 1)
    assert pyhf_gvm.relative_error(epsilon) == pytest.approx(error.std() / error.mean(), rel=1e-7)
    assert pyhf_gvm.epsilon_from_sample_size(size) == pytest.approx(epsilon)
    assert pyhf_gvm.epsilon_from_relative_error(pyhf_gvm.relative_error(epsilon)) == pytest.approx(
        epsilon
    )


def test_average_command(command, saved):
    table = saved(
        "name,value,stat,syst\n" + "".join(f"m{v},{v},1,1\n" for v in (8, 9, 20, 11, 12)), "t.csv"
    )
    result = command.json("average", table, "--epsilon", "*=0.2")
    assert result["intervals"] == [pytest.approx([9.975, 11.535], abs=1e-3)]
    assert result["gof"] == command.json("gof", table, "--epsilon", "*=0.2")
    own = saved(Combination.read(table).with_epsilon({"*": 0.2}).to_dict())
    assert command.json("average", own) == result
    for line in ("--correction rstar", "--correction bartlett-mc", "--calctype toybased"):
        other = command.json("average", own, *line.split(), "--ntoys", 500, "--seed", 1)
        assert other["intervals"] == [pytest.approx(result["intervals"][0], abs=0.15)]
    fitted = command.json("average", table, "--fit-epsilon")
    assert fitted["epsilon"]["m20"] == fitted["common_epsilon"]["best_fit"] > 0.2


@pytest.mark.parametrize("key", ["corr_dir", "matrix_dir"])
def test_toolkit_format(command, saved, tmp_path, key):
    (tmp_path / "m").mkdir()
    saved("1 0.25\n0.25 4\n", "m/stat.txt")
    saved("1 -0.5\n-0.5 1\n", "m/rho.txt")
    text = f"""
global: {{name: two, n_meas: 2, n_syst: 2, {key}: m}}
data:
  stat_cov_path: stat.txt
  measurements: [{{label: a, central: 1}}, {{label: 2012, central: 4}}]
syst:
- name: s
  shift: {{value: [1, 2], correlation: rho.txt}}
  error-on-error: {{value: 3e-1, type: dependent}}
- {{name: t, shift: {{value: [1, 1], correlation: ones}}}}
"""
    sources = [
        {"name": "s", "shifts": [1, 2], "correlation": [[1, -0.5], [-0.5, 1]], "epsilon": 0.3},
        {"name": "t", "shifts": [1, 1]},
    ]
    wanted = pyhf_gvm.average(
        Combination([1, 4], names=["a", "2012"], covariance=[[1, 0.25], [0.25, 4]], sources=sources)
    )
    assert command.json("average", saved(text, "two.yaml")) == wanted.to_dict()


@realdata
@pytest.mark.parametrize(
    "row", reference("combinations.json"), ids=lambda row: f"{row['file']}{row['epsilon']}"
)
def test_reference_combinations(row):
    result = pyhf_gvm.average(
        Combination.read(SHARED / "combinations" / row["file"]).with_epsilon(row["epsilon"])
    )
    assert result.best_fit == pytest.approx(
        TRUE_MINIMA.get(row["best_fit"], row["best_fit"]), abs=1e-3
    )
    np.testing.assert_allclose(result.intervals, [row["interval"]], atol=1e-3)
    assert result.gof.statistic / result.gof.bartlett_factor == pytest.approx(
        row["corrected_gof"], abs=1e-3
    )


@realdata
def test_top_mass_takes_epsilon_on_every_source():
    top = Combination.read(SHARED / "combinations" / "top_mass" / "LHC_comb.yaml")
    assert len(top.sources) == 25
    for name in (*top.sources, "*"):
        result = pyhf_gvm.average(top.with_epsilon({name: 0.5}))
        ((low, high),) = result.intervals
        assert 172 < low < result.best_fit < high < 173.1
        assert name not in ("btag", "LHCrad") or "repaired-correlation" in codes(result)


def test_toy2_minimum():
    values, shifts = np.array([2.5, -2.5]), np.array([0.5, 1])
    covariance, rho = [[1, 0.2], [0.2, 1]], [[1, 0.3], [0.3, 1]]

    def twice_nll(p):  # Canonero and Cowan, Eq. 16
        residuals, q = values - p[0] - shifts * p[1:], p[1:] @ np.linalg.solve(rho, p[1:])
        return residuals @ np.linalg.solve(covariance, residuals) + 4 * np.log1p(0.5 * q)

    wanted = optimize.minimize(twice_nll, [1, 0, -2], method="Nelder-Mead", tol=1e-10).x[0]
    source = {"name": "s", "shifts": shifts, "correlation": rho, "epsilon": 0.5}
    ours = pyhf_gvm.interval(Combination(values, covariance=covariance, sources=[source])).best_fit
    assert [wanted, ours] == pytest.approx([1.33211, 1.33211], abs=1e-5)


def test_an_asymmetric_matrix_passes_only_where_it_cannot_matter():
    def combination(size):
        source = {"name": "s", "shifts": [size, size], "correlation": [[1, 0.3], [0.8, 1]]}
        return Combination([1, 2], 1, sources=[source])

    assert codes(pyhf_gvm.interval(combination(0.02))) == {"asymmetric-correlation"}
    with pytest.raises(pyhf_gvm.InputError, match="row 1, column 2"):
        combination(0.1)
