"""Random models that are quadratic in one to three coefficients, against dense scans."""

import numpy as np
import pytest
from matplotlib.path import Path
from quadratic_models import BOUND, QuadraticModel
from scipy import stats

import pyhf_gvm

# Seed, coefficients and ε. The points along each coefficient from which the scan starts a fit.
MODELS = [(seed, 1 + seed % 3, 0.4 * (seed % 4 == 1)) for seed in range(12)]
POINTS = {0: 1, 1: 25, 2: 9, 3: 7}
CLOSE = 0.01  # in −2 ln L


def lowest(model, held=(), values=((),)):
    return model.profile(held, np.array(values), POINTS[model.count - len(held)])


def holds(pieces, values):
    return (
        (values[:, None] >= np.array(pieces)[:, 0]) & (values[:, None] <= np.array(pieces)[:, 1])
    ).any(axis=1)


def encloses(rings, points):
    return sum(Path(ring).contains_points(points) for ring in rings) % 2 == 1


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_fit_gof_and_interval_equal_a_dense_scan(case):
    model = QuadraticModel(*case)
    workspace, [best] = pyhf_gvm.Workspace(model.workspace()), lowest(model)
    assert model.deviance(model.point_of(pyhf_gvm.fit(workspace))) == pytest.approx(best, abs=CLOSE)
    assert pyhf_gvm.goodness_of_fit(workspace).statistic == pytest.approx(best, abs=CLOSE)

    result = pyhf_gvm.interval(workspace, cl=0.95)
    threshold = stats.chi2.ppf(0.95, 1) * result.bartlett_factor
    ends = np.array([end for end in np.ravel(result.intervals) if abs(end) < BOUND])
    assert lowest(model, [0], ends[:, None]) - best == pytest.approx(threshold, abs=CLOSE)
    values = np.sinh(np.linspace(-2.99, 2.99, 60))
    excess = lowest(model, [0], values[:, None]) - best - threshold
    assert (holds(result.intervals, values) == (excess < 0))[abs(excess) > CLOSE].all()
    deviances, minima = model.minima(300)
    assert holds(result.intervals, minima[deviances < best + threshold - CLOSE, 0]).all()


@pytest.mark.parametrize("case", [own for own in MODELS if own[1] > 1][:5], ids=str)
@pytest.mark.long
def test_a_region_equals_a_dense_scan(case):
    model = QuadraticModel(*case)
    result = pyhf_gvm.region(
        pyhf_gvm.Workspace(model.workspace()), parameters="c1", cl=0.95, points=7
    )
    [rings], [best] = result.contours, lowest(model)
    root = np.sqrt(stats.chi2.ppf(0.95, 2) * result.bartlett_factor)
    # Points all over the plane, beside the outline, and at every minimum.
    rng, corners = np.random.default_rng(1), np.concatenate(rings)
    points = np.concatenate(
        [
            rng.uniform(corners.min(axis=0), corners.max(axis=0), (50, 2)),
            rng.choice(corners, 50) + 0.01 * np.ptp(corners, axis=0) * rng.normal(size=(50, 2)),
            np.unique(model.minima(300)[1][:, :2].round(3), axis=0)[:20],
        ]
    )
    points = points[(abs(points) < BOUND).all(axis=1)]
    excess = np.sqrt(np.maximum(lowest(model, [0, 1], points) - best, 0)) - root
    assert min((excess < 0).sum(), (excess > 0).sum()) > 10
    assert (encloses(rings, points) == (excess < 0))[abs(excess) > 0.1].all()


@pytest.mark.parametrize("case", MODELS, ids=str)
@pytest.mark.long
def test_the_best_fit_lies_in_its_set_and_below_every_scanned_point(case):
    model = QuadraticModel(case[0] + 100, *case[1:])
    workspace = pyhf_gvm.Workspace(model.workspace())
    best = pyhf_gvm.fit(workspace)
    scan = pyhf_gvm.scan(workspace, values=np.linspace(-4, 4, 9))
    for result in (pyhf_gvm.interval(workspace), scan, ranking := pyhf_gvm.ranking(workspace)):
        assert result.best_fit == pytest.approx(best.mle_parameters["c0"][0], abs=1e-3)
        assert holds(result.intervals, np.array([result.best_fit]))
    for entry in ranking.parameters:
        assert holds(entry.intervals, np.array([entry.best_fit]))
    # The statistic is never negative, so the points are fitted on their own to compare them.
    held = [pyhf_gvm.fit(workspace, fix={"c0": value}).twice_nll for value in scan.values[::2]]
    assert np.subtract(held, best.twice_nll) == pytest.approx(scan.statistic[::2], abs=CLOSE)
    if model.count == 2:
        region = pyhf_gvm.region(workspace, parameters="c1", cl=0.68, points=5)
        assert encloses(region.contours[0], [region.best_fit])
        assert min(map(min, region.statistic)) > 0
