"""How often a fit misses the lowest minimum of a model that is quadratic in its coefficients.

    python scripts/nonlinear_study.py --models 100 --jobs 2

Each number of coefficients, from one to six, gets that many random models at each ε. The reference
is a separate likelihood and minimiser with 3,000 random starts (tests/quadratic_models.py). A miss
is a fit that ends over 0.01 above it in −2 ln L; or a 95% interval of the first coefficient that
lacks one of its minima, where that lies 0.05 or more below the threshold.
"""

import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from
from pyhf_gvm.fitting.batch import fit_all
from pyhf_gvm.numerics.runtime import numerics

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from quadratic_models import QuadraticModel

STARTS, MISS, CLEARLY_INSIDE, THRESHOLD = 3000, 0.01, 0.05, 3.841
COLUMNS = ["One start", "Fit", "Fit of a toy", "Piece of an interval", "Error", "Ours is lower"]


def outcome(case):
    """For each column, whether it applies to this model."""
    logging.disable(logging.ERROR)
    model = QuadraticModel(*case)
    with threadpool_limits(1):
        values, points = model.minima(STARTS)
    workspace = pyhf_gvm.Workspace(model.workspace())
    try:
        ours = model.deviance(model.point_of(pyhf_gvm.fit(workspace)))[0]
        pieces = pyhf_gvm.interval(workspace, cl=0.95, correction="none").intervals
    except pyhf_gvm.GVMError:
        return [False, False, False, False, True, False]
    with numerics():
        problem = problem_from(workspace, None, {})
        single = problem.descent(problem.task, problem.start).deviance[0]
        toy = fit_all(problem.toy_descent, problem.task, problem.start, spare=problem.start)
    lowest = min(values.min(), ours)
    inside = points[values < lowest + THRESHOLD - CLEARLY_INSIDE, :1]
    covered = ((inside >= np.array(pieces)[:, 0]) & (inside <= np.array(pieces)[:, 1])).any(axis=1)
    misses = [found > lowest + MISS for found in (single, ours, toy.deviance[0])]
    return [*misses, not covered.all(), False, ours < values.min() - MISS]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print(f"| Coefficients | ε | Models | {' | '.join(COLUMNS)} |\n" + "|---" * 9 + "|")
    total, seeds = [], range(args.first_seed, args.first_seed + args.models)
    with ProcessPoolExecutor(args.jobs) as workers:
        for count in range(1, 7):
            for epsilon in (0.0, 0.4):
                total += (rows := list(workers.map(outcome, [(s, count, epsilon) for s in seeds])))
                print("", count, epsilon, len(rows), *np.sum(rows, axis=0), "", sep=" | ")
                missed = [seed for seed, row in zip(seeds, rows, strict=True) if any(row[1:5])]
                print(f"missed: {missed}\n" * bool(missed), end="", file=sys.stderr)
    print("", "All", "", len(total), *np.sum(total, axis=0), "", sep=" | ")


if __name__ == "__main__":
    main()
