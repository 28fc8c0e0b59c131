"""Compare the limits over ATLAS's signal grids with the published ones, without ε.

    python scripts/grid_table.py GRIDS [FIGURES]

GRIDS holds wino_cross_sections.csv, and folders with BkgOnly.json.gz, patchset.json.gz and
published_limits.csv. With FIGURES, each exclusion is also drawn into that folder.
"""

import csv
import logging
import sys
from pathlib import Path

import numpy as np

import pyhf_gvm
from pyhf_gvm.formats.files import read_json


def numbers(path):
    lines = [line for line in path.read_text("utf-8").splitlines() if line[:1].isdigit()]
    return np.array([row[:3] for row in csv.reader(lines)], float)


def crosses(start, end, line):
    """How often a polyline crosses the segment between two points."""

    def side(a, b, points):
        return np.sign(
            (b - a)[..., 0] * (points - a)[..., 1] - (b - a)[..., 1] * (points - a)[..., 0]
        )

    first, second = line[:-1], line[1:]
    apart = side(start, end, first) != side(start, end, second)
    return int((apart & (side(first, second, start) != side(first, second, end))).sum())


def on_the_wrong_side(grid):
    """By how often the straight way from a central excluded point crosses the contour."""
    places = np.array([point.values for point in grid.points], float)
    limits = np.array([point.result.limit_obs for point in grid.points])
    # A little inside the grid, so that no way runs along its rim, where the lines end.
    places += 1e-6 * (places.mean(axis=0) + np.array([1.0, np.pi]) - places)
    excluded, lines = places[limits < 1.0], list(map(np.array, grid.contours["observed"]))
    start = min(excluded, key=lambda place: np.linalg.norm(place - excluded.mean(axis=0)))
    outside = [sum(crosses(start, place, line) for line in lines) % 2 for place in places]
    return int((np.array(outside, bool) != (limits > 1.0)).sum())


def main(grids, figures=None):
    logging.disable(logging.ERROR)
    masses, femtobarns, _ = numbers(Path(grids) / "wino_cross_sections.csv").T
    print(
        "| Grid | Points | Within 5% | Median ratio | Excluded | On the wrong side of the contour |"
    )
    print("|---|---|---|---|---|---|")
    for folder in sorted(path for path in Path(grids).iterdir() if path.is_dir()):
        workspace = pyhf_gvm.Workspace.read(folder / "BkgOnly.json.gz")
        grid = pyhf_gvm.signal_grid(workspace, read_json(folder / "patchset.json.gz"))
        published = {(a, b): limit for a, b, limit in numbers(folder / "published_limits.csv")}
        ratios = np.array(
            [
                point.result.limit_obs
                * 1e-3
                * np.exp(np.interp(point.values[0], masses, np.log(femtobarns)))
                / published.get(point.values, np.nan)
                for point in grid.points
            ]
        )
        excluded = sum(point.result.limit_obs < 1.0 for point in grid.points)
        cells = len(ratios), (np.abs(ratios - 1.0) < 0.05).sum(), f"{np.nanmedian(ratios):.3f}"
        print(
            "|", " | ".join(map(str, [folder.name, *cells, excluded, on_the_wrong_side(grid)])), "|"
        )
        if figures:
            names = [r"$m(\tilde\chi^\pm_1, \tilde\chi^0_2)$ [GeV]", r"$m(\tilde\chi^0_1)$ [GeV]"]
            figure = pyhf_gvm.plot.signal_grid(
                grid, labels=dict(zip(grid.labels, names, strict=True))
            )
            figure.savefig(Path(figures) / f"{folder.name}.png", dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
