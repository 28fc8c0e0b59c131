"""Every kind of yield that is not linear in a free parameter, against scans of its own."""

import math

import numpy as np
import pyhf
import pytest
from pyhf.modifiers import histfactory_set
from scipy import optimize, special, stats
from support import (
    codes,
    example,
    formula,
    histosys,
    modifier,
    normsys,
    problem_of,
    sample,
    signal,
    with_formulas,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.fitting.search import lowest

WIDE = {"name": "mu", "inits": [1], "bounds": [[-10, 10]]}


def deviance(mean, counts):
    mean, counts = np.maximum(mean, 1e-9), np.array(counts)
    return 2 * (mean - counts + special.xlogy(counts, counts / mean)).sum(axis=-1)


def pieces_of(values, statistic, threshold):
    inside = np.concatenate([[False], statistic - statistic.min() < threshold, [False]])
    return values[np.flatnonzero(np.diff(inside)).reshape(-1, 2) - [0, 1]]


def parabola(*modifiers, parameters=(WIDE,)):
    """The yields 100 + (30, 10) μ + 20 μ², with data that are a little nearer to μ = −2.5."""
    samples = signal([30, 10]), sample("square", [20, 20], *modifiers), sample("b", [100, 100])
    return with_formulas([165, 172], *samples, parameters=parameters)


MU = np.linspace(-10, 10, 40_001)
OF_THE_PARABOLA = deviance(100 + np.outer(MU, [30, 10]) + 20 * MU[:, None] ** 2, [165, 172])


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    "square",
    [
        [formula("mu^2")],
        [formula("mu"), modifier("mu", "normfactor")],
        [formula("mu", "first"), formula("mu", "second")],
        [formula("abs(mu)^2")],
        [formula("exp(log(mu*mu + 1)) - 1")],
    ],
)
def test_a_square_however_it_is_written(square):
    result = pyhf_gvm.interval(parabola(*square), cl=0.9999)
    wanted = pieces_of(MU, OF_THE_PARABOLA, stats.chi2.ppf(0.9999, 1))
    assert len(wanted) == 2
    assert result.best_fit == pytest.approx(MU[OF_THE_PARABOLA.argmin()], abs=1e-3)
    np.testing.assert_allclose(result.intervals, wanted, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_the_unit_of_an_unbounded_coefficient_does_not_matter(unit):
    samples = signal([30 / unit, 10 / unit]), sample("square", [20 / unit**2] * 2, formula("mu^2"))
    unbounded = {"name": "mu", "inits": [0], "bounds": [[-1e30, 1e30]]}
    spec = with_formulas([165, 172], *samples, sample("b", [100, 100]), parameters=[unbounded])
    result = pyhf_gvm.interval(spec, cl=0.9999)
    wanted = pieces_of(MU, OF_THE_PARABOLA, stats.chi2.ppf(0.9999, 1))
    np.testing.assert_allclose(np.divide(result.intervals, unit), wanted, atol=1e-3)


def test_a_coefficient_with_a_constraint():
    prior = WIDE | {"constraint": "gaussian", "auxdata": [0.5], "sigmas": [4]}
    total = OF_THE_PARABOLA + ((MU - 0.5) / 4) ** 2
    result = pyhf_gvm.interval(parabola(formula("mu^2"), parameters=[prior]), cl=0.9999)
    np.testing.assert_allclose(
        result.intervals, pieces_of(MU, total, stats.chi2.ppf(0.9999, 1)), atol=1e-3
    )


class Squared(histfactory_set["normfactor"][1]):
    def apply(self, pars):
        factors = np.array(super().apply(pars))
        factors[:, -1] **= 2  # the last sample by name
        return factors


def test_a_users_modifier():
    spec = parabola(modifier("mu", "normfactor"))
    own = histfactory_set | {"normfactor": (histfactory_set["normfactor"][0], Squared)}
    model = pyhf.Model(
        {"channels": spec["channels"], "parameters": [WIDE]}, modifier_set=own, poi_name="mu"
    )
    result = pyhf_gvm.interval([165, 172], model, cl=0.9999)
    wanted = pieces_of(MU, OF_THE_PARABOLA, stats.chi2.ppf(0.9999, 1))
    np.testing.assert_allclose(result.intervals, wanted, atol=1e-3)


@pytest.mark.usefixtures("engine")
def test_a_free_histosys_whose_variations_go_the_same_way():
    free = {"name": "a", "constraint": "none", "inits": [1]}
    samples = (
        signal([0, 0, 10]),
        sample("b", [100, 100, 10], histosys("a", [120, 104, 10], [112, 112, 10])),
    )
    spec = with_formulas([184, 184, 20], *samples, parameters=[free])
    # Beyond ±1 the shifts are straight lines, and seven times the lower one gives the data.
    result = pyhf_gvm.fit(spec)
    assert result.mle_parameters["a"] == pytest.approx([-7], abs=1e-4)


@pytest.mark.usefixtures("engine")
def test_a_product_of_two_factors():
    """Either factor can make the large product, and the data are a little kinder to k."""
    mu, k = modifier("mu", "normfactor"), modifier("k", "normfactor")
    samples = sample("both", [50, 0, 0], mu, k), signal([0, 2, 0]), sample("k", [0, 0, 2], k)
    starts = [{"name": "mu", "inits": [9], "bounds": [[-20, 20]]}]
    starts += [{"name": "k", "inits": [1], "bounds": [[-20, 20]]}]
    spec = workspace([500, 88, 94], *samples, sample("b", [100] * 3), parameters=starts)
    a, b = (own.ravel() for own in np.meshgrid(*[np.linspace(-8, 8, 801)] * 2))
    scanned = deviance(100 + np.column_stack([50 * a * b, 2 * a, 2 * b]), [500, 88, 94])
    result = pyhf_gvm.goodness_of_fit(pyhf_gvm.Workspace(spec))
    assert a[scanned.argmin()] < 0
    assert result.statistic == pytest.approx(scanned.min(), abs=0.005)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_the_position_of_a_peak_in_a_mean_function(epsilon):
    def peak(x, height, mass):
        return height * np.exp(-0.5 * ((x - mass) / 2) ** 2)

    x = np.arange(100.0, 160.0, 3.0)
    y = peak(x, 3, 112) + peak(x, 6, 146)
    found = pyhf_gvm.Combination(
        y, stat=1, x=x, mean=peak, parameters={"height": 2, "mass": 110},
        sources=[{"name": "offset", "shifts": [0.2] * len(x), "epsilon": epsilon}],
    )  # fmt: skip
    result = pyhf_gvm.fit(found)
    assert result.mle_parameters["mass"] == pytest.approx([146], abs=0.01)


def test_a_mean_function_that_raises_outside_its_domain():
    x = np.arange(4.0)
    root = pyhf_gvm.Combination(
        2 * x, stat=0.1, x=x, mean=lambda x, a: math.sqrt(a) * x, parameters={"a": 1}
    )
    assert pyhf_gvm.fit(root).mle_parameters["a"] == pytest.approx([4], abs=1e-4)


def test_an_angle_has_four_pieces():
    angle = {"name": "mu", "inits": [0.3], "bounds": [[-3.1, 3.1]]}
    samples = sample("s", [400], formula("sin(mu)^2")), sample("b", [50])
    values = np.linspace(-3.1, 3.1, 62_001)
    wanted = pieces_of(values, deviance(50 + 400 * np.sin(values[:, None]) ** 2, [200]), 1.0)
    result = pyhf_gvm.interval(with_formulas([200], *samples, parameters=[angle]))
    assert len(wanted) == 4
    np.testing.assert_allclose(result.intervals, wanted, atol=1e-3)


def test_a_fit_on_a_vertex_is_determined_by_its_profile():
    spec = with_formulas(
        [90],
        sample("s", [10], formula("mu^2")),
        sample("b", [100]),
        parameters=[{"name": "mu", "inits": [1]}],
    )
    result = pyhf_gvm.fit(spec)
    width = optimize.brentq(
        lambda k: deviance([100 + 10 * k**2], [90]) - deviance([100], [90]) - 1, 0, 9
    )
    assert result.uncertainties["mu"] == pytest.approx([width], rel=0.01)
    assert "undetermined" not in codes(result)


@pytest.mark.parametrize("options", [{}, {"calctype": "auto", "seed": 1, "precision": 0.15}])
def test_a_limit_lies_beyond_the_value_that_mimics_no_signal(options):
    """The yields 10,000 − 2,000 μ + 500 μ² are the same at 4 as at 0."""
    samples = signal([-2000]), sample("square", [500], formula("mu^2")), sample("b", [10_000])
    spec = with_formulas([10_000], *samples, parameters=[{"name": "mu", "inits": [0]}])
    result = pyhf_gvm.upper_limit(spec, only="observed", **options)
    # CLs is 0.05 at 1.96σ above the background, which is 197 events.
    assert result.limit_obs == pytest.approx(2 + np.sqrt(4 + 197 / 500), abs=0.015)


def test_the_toys_of_few_events_give_both_pieces_of_feldman_and_cousins():
    """For 6 events over a background of 1, their Table II has the signal in [2.83, 8.28]."""
    samples = sample("s", [1], formula("mu^2")), sample("b", [1])
    spec = with_formulas([6], *samples, parameters=[WIDE])
    result = pyhf_gvm.interval(spec, calctype="toybased", ntoys=4000, seed=1)
    low, high = np.sqrt([2.83, 8.28])
    np.testing.assert_allclose(result.intervals, [[-high, -low], [low, high]], atol=0.06)


def test_auto_trusts_a_parabola_far_from_its_vertex():
    samples = sample("s", [10_000], formula("mu^2")), sample("b", [1000])
    result = pyhf_gvm.interval(
        with_formulas([41_000], *samples, parameters=[{"name": "mu", "inits": [1]}]),
        calctype="auto",
    )
    assert result.method == "bartlett"


@pytest.mark.parametrize(
    "spec",
    [
        example(),
        with_formulas(
            [9, 8], signal([5, 1]), sample("b", [9, 9], formula("2 - mu/3"), normsys("s", 1.2))
        ),
        with_formulas(
            [9, 8],
            signal([5, 1], modifier("k", "normfactor")),
            sample("b", [9, 9], formula("k^2")),
            parameters=[{"name": "k", "fixed": True}],
        ),
    ],
)
def test_a_linear_model_is_not_searched_from_many_starts(spec, monkeypatch):
    monkeypatch.setattr(lowest, "from_many_starts", pytest.fail)
    assert not problem_of(pyhf_gvm.Workspace(spec)).nonlinear.parameter.size
    assert pyhf_gvm.interval(pyhf_gvm.Workspace(spec)).intervals


@pytest.mark.parametrize("name", ["interval", "scan", "region", "ranking"])
def test_all_is_redone_when_a_later_fit_ends_lower(name, monkeypatch):
    """The first fit is kept from searching, and ends in the higher of two minima."""
    samples = signal([2, 0]), sample("square", [1, 2], formula("mu^2"))
    background = sample("b", [100, 100], normsys("s", 1.01))
    spec = with_formulas([98, 110], *samples, background, parameters=[WIDE])
    function = getattr(pyhf_gvm, name)
    options = {"parameters": "s", "points": 5} if name == "region" else {}
    wanted = function(spec, **options)
    monkeypatch.setattr(
        lowest, "from_many_starts", lambda _, task, fits: lowest.Ends(np.arange(len(fits.x)), fits)
    )
    assert pyhf_gvm.goodness_of_fit(spec).statistic > 0.05
    found = function(spec, **options)
    assert np.ravel(found.best_fit)[0] < 0
    assert found.best_fit == pytest.approx(wanted.best_fit, abs=1e-4)
    if name != "region":
        np.testing.assert_allclose(found.intervals, wanted.intervals, atol=1e-4)
