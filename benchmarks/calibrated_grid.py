"""The 125 points of 1Lbb with "auto" at ε = 0.3: their limits, their CLs, and the last release."""

import gzip
import json
import logging
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from release import released
from timing import header, row

PATIENCE = 6  # the release takes hours, so it is stopped at this many times our time
LEVEL = 0.05


def print_points(folder, quantity):
    """Run the grid in this process, and print the time and the result of each point."""
    import pyhf_gvm
    from pyhf_gvm.api import grids

    run_a_point = grids._point

    def timed(job, point):
        start, point = time.process_time(), run_a_point(job, point)
        print(json.dumps([time.process_time() - start, point.result.to_dict()]), flush=True)
        return point

    logging.disable(logging.ERROR)
    grids._point = timed
    workspace = pyhf_gvm.Workspace.read(folder / "BkgOnly.json.gz").with_epsilon({"*": 0.3})
    patchset = json.loads(gzip.decompress((folder / "patchset.json.gz").read_bytes()))
    pyhf_gvm.signal_grid(workspace, patchset, quantity=quantity, calctype="auto", seed=1)


def _points(python, folder, quantity, most=1e6):
    """The times and the results of the points that are finished within ``most`` seconds."""

    def stop_in_time():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (int(most) + 1,) * 2)

    line = [python, __file__, folder, quantity]
    done = subprocess.run(line, capture_output=True, preexec_fn=stop_in_time)
    if done.returncode > 0:
        sys.exit(done.stderr.decode())
    times, results = zip(*map(json.loads, done.stdout.splitlines()), strict=True)
    return np.array(times), results


def _six(result, name, suffix=""):
    values = [result.get(f"{name}_obs{suffix}"), *result.get(f"{name}_exp{suffix}", [None] * 5)]
    return np.array(values, float)


def _exclusions(result):
    """By how many errors each of the six excludes μ = 1. For an allowed one it is negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if "CLs_obs" in result:
            return (LEVEL - _six(result, "CLs")) / np.nan_to_num(_six(result, "CLs", "_error"))
        errors = (1.0 - _six(result, "limit")) / np.nan_to_num(_six(result, "limit", "_error"))
    return np.where(_six(result, "limit", "_lower_bound") > 1.0, -np.inf, errors)


def _sides(ours, others):
    """How many results lie on different sides, and by how many errors both do at the worst."""
    first, second = (np.array(list(map(_exclusions, own[: len(others)]))) for own in (ours, others))
    differ = first * second < 0.0
    gaps = np.minimum(np.abs(first[differ]), np.abs(second[differ]))
    return f"{differ.sum()} of {(~np.isnan(first * second)).sum()}", f"{gaps.max(initial=0):.1f}"


def report(limits, cls, release):
    names = "Time [s]", "÷ our limits", "Median point [s]", "Slowest ÷ median"
    header("Whole grid", "Points", *names, "On another side than our limits", "Worst [errors]")
    for title, (times, results) in {"limit": limits, "cls": cls, "release": release}.items():
        ratio, median = times.sum() / limits[0][: len(times)].sum(), np.median(times)
        cells = f"{times.sum():.0f}", f"{ratio:.2f}", f"{median:.1f}", f"{times.max() / median:.1f}"
        row(title, len(times), *cells, *_sides(limits[1], results))


def beside_the_release(data):
    folder = data / "grids/1Lbb"
    limits, cls = (_points(sys.executable, folder, quantity) for quantity in ("limit", "cls"))
    report(limits, cls, _points(released(), folder, "limit", PATIENCE * limits[0].sum()))


if __name__ == "__main__":
    print_points(Path(sys.argv[1]), sys.argv[2])
