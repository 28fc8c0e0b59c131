"""Contours of regions whose shapes are known in closed form."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import formula, sample, with_formulas

import pyhf_gvm

THRESHOLD = stats.chi2.ppf(0.95, 2)
PLANE = [{"name": name, "inits": [0.5], "bounds": [[-5, 5]]} for name in ("mu", "k")]


def areas(spec, **options):
    """Of each ring. That of a hole is negative."""
    result = pyhf_gvm.region(spec, cl=0.95, points=9, **{"parameters": "k", **options})
    rings = [np.array(ring).T for ring in result.contours[0]]
    assert all((ring[:, 0] == ring[:, -1]).all() for ring in rings)
    return sorted(0.5 * (x[:-1] @ y[1:] - x[1:] @ y[:-1]) for x, y in rings)


@pytest.mark.parametrize("offset", [0, 30, 3000])
def test_an_ellipse_of_any_narrowness(offset):
    x = offset + np.array([-1.0, 0.0, 1.0])
    line = pyhf_gvm.Combination([1, 3, 4], stat=0.5, x=x, degree=1)
    design = np.vander(x, 2) / 0.5
    exact = np.pi * THRESHOLD / np.sqrt(np.linalg.det(design.T @ design))
    assert areas(line, parameters="c1") == pytest.approx([exact], rel=0.01)


@pytest.mark.long
def test_a_thin_ring_has_a_hole():
    count = 100_000
    spec = with_formulas([count], sample("s", [count], formula("mu^2 + k^2")), parameters=PLANE)

    def excess(square):
        return 2 * count * (square - 1 - np.log(square)) - THRESHOLD

    inner, outer = (np.pi * optimize.brentq(excess, 1, end) for end in (0.5, 2))
    hole, whole = areas(spec)
    assert [hole, whole] == pytest.approx([-inner, outer], rel=0.001)
    assert hole + whole == pytest.approx(outer - inner, rel=0.01)


def test_four_separate_regions_are_all_found():
    count = 1e6
    samples = sample("a", [count, 0], formula("mu^2")), sample("b", [0, count], formula("k^2"))
    each = np.pi * THRESHOLD / (4 * count)
    assert areas(with_formulas([count] * 2, *samples, parameters=PLANE)) == pytest.approx(
        [each] * 4, rel=0.01
    )


def test_a_bound_through_the_middle_leaves_half():
    line = pyhf_gvm.Combination([1, 2, 3], stat=0.5, x=[-1, 0, 1], degree=1)
    [whole] = areas(line, parameters="c1")
    for bounds in ({"c0": (2, 9)}, {"c1": (-9, 1)}):
        assert areas(line, parameters="c1", bounds=bounds) == pytest.approx([whole / 2], rel=0.01)
