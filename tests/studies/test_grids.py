"""Contours against shapes that are known exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path
from matplotlib.text import Text
from scipy import stats
from support import EXAMPLE, ROOT, codes, normsys, sample, signal, signal_points, workspace

import pyhf_gvm
from pyhf_gvm.studies import contours, grid_axes

# The counts are so large that the median expected CLs is 2 Φ(−scale).
COUNTING = workspace([1e8], signal([1e4]), sample("background", [1e8], normsys("a", 1 + 1e-7)))
EDGE = 100 * (3 - stats.norm.isf(0.05))


def falling(*masses):
    """The significance of the exclusion is then 3 − (the sum of the masses) / 100."""
    return stats.norm.isf(0.5 * stats.norm.sf(3 - sum(masses) / 100))


@pytest.mark.parametrize("name", ["cls", "limit"])
def test_the_contour_in_a_plane(command, saved, tmp_path, name):
    points = saved(signal_points(COUNTING, [0, 60, 120], [0, 70, 140], scale=falling), "p.json")
    figure = ["--plot", tmp_path / "grid.svg", "--epsilon", "a=0.3"]
    found = command.json(name, saved(COUNTING), "--patchset", points, *figure)["contours"]
    assert len(found) == 6
    for key in ("observed", "expected"):
        (line,) = found[key]
        assert np.sum(line, axis=1) == pytest.approx(EDGE, abs=0.1)
        assert (np.ptp(line, axis=0) > 100).all()
        assert (np.array(line) >= 0).all()
    reach = [np.sum(found[f"expected{key}"][0][0]) for key in ("_plus_1sigma", "", "_minus_1sigma")]
    assert reach == sorted(reach)
    assert "ε = 0" in (tmp_path / "grid.svg").read_text()


def test_one_label_gives_crossings_and_nothing_is_extrapolated():
    space = pyhf_gvm.Workspace(COUNTING)
    result = pyhf_gvm.signal_grid(space, signal_points(COUNTING, [100, 150, 50], scale=falling))
    assert result.contours["observed"] == (((pytest.approx(EDGE, abs=0.1),),),)
    assert result.contours["expected_minus_2sigma"] == ()
    figure = pyhf_gvm.plot.signal_grid(result, labels={"m1": "$m_1$ [GeV]"})
    assert {"$m_1$ [GeV]", "Upper limit on mu"} <= {t.get_text() for t in figure.findobj(Text)}


def test_a_failed_point_leaves_a_gap_and_words_give_no_contour():
    space, points = (
        pyhf_gvm.Workspace(COUNTING),
        signal_points(COUNTING, [0, 120, 200], scale=falling),
    )
    points["patches"][1]["patch"][0]["value"] = [1, 2]
    result = pyhf_gvm.signal_grid(space, points, quantity="cls")
    assert result.contours["observed"] == ()
    assert {"failed", "no-contours"} <= codes(result)
    words = signal_points(COUNTING, ["wino", "higgsino"], scale=len)
    assert pyhf_gvm.signal_grid(space, words, quantity="cls").contours is None


@given(st.integers(0, 10**6))
def test_a_closed_contour_separates_scattered_points(seed):
    places = np.random.default_rng(seed).uniform(-1, 1, (80, 2))
    places = np.concatenate([places, [[2, 2], [2, -2], [-2, 2], [-2, -2]]]) * [1000, 1]
    excess = 0.5 - np.hypot(*(places / [1000, 1]).T)
    lines = contours.contour(places, contours.neighbours(places), excess)
    assert all(line[0] == line[-1] for line in lines)
    inside = sum(Path(line).contains_points(places) for line in lines) % 2
    assert (inside == (excess > 0)).all()


def test_nothing_is_drawn_across_a_hollow_in_the_rim():
    places = np.array([(0, 0), (9, 9), *((x, y) for x in range(1, 10) for y in range(x))], float)
    excess = np.where(places.any(axis=1), -1.0, 1.0)
    (line,) = contours.contour(places, contours.neighbours(places), excess)
    assert np.max(line) <= 1


def of_the_case(command, name, grid, *options):
    cases = ROOT / "tests" / "cases"
    return command.json(name, cases / "grid_background.json", "--patchset", cases / grid, *options)


@pytest.mark.parametrize("name", ["cls", "limit"])
def test_a_grid_that_is_spaced_by_factors(command, name):
    result = of_the_case(command, name, "lifetime_grid.json")
    assert result["contour_axes"] == ["log(lifetime)"]
    assert result["contours"]["observed"] == [[[pytest.approx(204, rel=0.01)]]]


def test_a_grid_that_follows_a_diagonal(command, tmp_path):
    result = of_the_case(command, "cls", "compressed_grid.json", "--plot", tmp_path / "grid.svg")
    assert result["contour_axes"] == ["m1", "log(m1 - m2)"]
    (line,) = result["contours"]["observed"]
    m1, m2 = np.array(sorted(line)).T
    assert np.interp([125, 175, 225], m1, m1 - m2) == pytest.approx([1.29, 2.98, 5.59], rel=0.06)
    assert "m1 − m2" in (tmp_path / "grid.svg").read_text()


def test_the_user_may_choose_the_axes(command):
    result = of_the_case(command, "cls", "lifetime_grid.json", "--axes", "lifetime")
    assert result["contours"]["observed"] == [[[pytest.approx(418, abs=1)]]]
    result = of_the_case(command, "cls", "compressed_grid.json", "--axes", "log(m1),log(m1-m2)")
    m1, m2 = np.array(sorted(result["contours"]["observed"][0])).T
    assert np.interp([125, 175, 225], m1, m1 - m2) == pytest.approx([1.29, 2.98, 5.59], rel=0.02)
    grid = ["cls", EXAMPLE, "--patchset", EXAMPLE.with_name("signals.json"), "--axes"]
    assert "'log(m1)'" in command.refusal(*grid, "m1,mass")
    assert "negative at some" in command.refusal(*grid, "m1,log(m2-m1)")
    assert "--patchset" in command.refusal("cls", EXAMPLE, "--axes", "m1")


@pytest.mark.parametrize(
    ("points", "wanted"),
    [
        ([(m, g) for m in (200, 400, 600) for g in (1e-4, 1e-3, 1e-2, 0.1)], "a, log(b)"),
        ([(g, m) for m in (1, 3, 10, 30) for g in (0, 0.01, 0.1, 1, 10)], "log(a), log(b)"),
        ([(m, m + d) for m in (100, 200, 300) for d in (5, 10, 15, 20)], "a, b - a"),
        ([(m, m - d * m) for m in (100, 200, 300, 400) for d in (0.01, 0.03, 0.05)], "a, a - b"),
        ([(a, b) for a in range(200, 1001, 100) for b in (1, *range(50, a, 100))], "a, b"),
        ([(a, b) for a in (100, 200, 300) for b in (0, 100, 200) if b < a], "a, b"),
        ([(m,) for m in (100, 200, 300, 400, 500, 600, 800, 1000)], "a"),
        ([(m,) for m in (1, 100, 200, 300)], "a"),
    ],
)
def test_the_axes_follow_the_points(points, wanted):
    axes = grid_axes.axes_for("ab"[: len(points[0])], np.array(points, float))
    assert ", ".join(map(str, axes)) == wanted
    assert grid_axes.in_labels(axes, grid_axes.coordinates(axes)) == pytest.approx(np.array(points))


def test_a_coupling_of_zero_is_drawn():
    points = signal_points(
        COUNTING, [1, 2, 3], [0, 0.01, 0.1, 1, 10], scale=lambda m, g: 9 * g / m + 1e-3
    )
    result = pyhf_gvm.signal_grid(pyhf_gvm.Workspace(COUNTING), points, quantity="cls")
    m, g = np.transpose(result.contours["expected"][0])
    assert 9 * g / m == pytest.approx(1.96, rel=0.07)
    assert pyhf_gvm.plot.signal_grid(result).axes[0].get_yscale() == "symlog"
