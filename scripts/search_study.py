"""How often the search over minima misses one, against an exhaustive search on the same toys.

    python scripts/search_study.py --toys 100 --epsilon 0.6 WORKSPACE...

Toys are drawn at the best fit, and fitted freely and with the parameter of interest held three
standard deviations above it, which puts them under tension. The name "precision" stands for a
generated precision fit of 100 bins and 150 systematics.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.fitting.batch import fit_all
from pyhf_gvm.fitting.descent import rough_fits
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import cells
from pyhf_gvm.numerics.arrays import put, take


def exhaustive(problem, task, fits):
    """Loosen or tighten every source in turn, refit, and repeat from any lower minimum."""
    likelihood = problem.likelihood
    sources = np.flatnonzero(problem.live_sources & (problem.data.epsilon[0] > 0))
    for row in range(len(fits.x)):
        while True:
            far = likelihood.constraints.expansion_parameters(fits.x[[row]], take(task.data, [row]))
            real, altered = (take(task, [row] * len(sources)) for _ in range(2))
            entries = np.arange(len(sources)), sources
            altered.data.variance[entries] = np.where(far[0, sources] > 1, 1e-4, 1e3)
            altered.data.epsilon[entries] = 0.0
            start = rough_fits(likelihood, altered, fits.x[[row] * len(sources)], 1e-2).x
            trials = problem.toy_descent(real, start, persist=False)
            lowest = np.where(trials.converged, trials.deviance, np.inf).argmin()
            if not trials.deviance[lowest] < fits.deviance[row] - 1e-4:
                break
            put(fits, [row], take(trials, [lowest]))
    return fits


def workspace_at(path):
    if path != "precision":
        return pyhf_gvm.Workspace.read(path)
    sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
    from generated_models import precision_fit, precision_workspace

    return pyhf_gvm.Workspace(precision_workspace(**precision_fit(100, 150)))


def study(path, epsilon, count):
    workspace = workspace_at(path).with_epsilon({"*": epsilon})
    model = workspace.model()
    with running(workspace.data(model), model, {}) as run:
        problem, poi = run.problem, run.problem.poi
        best = Profile(problem).best.x
        data = GeneratingValues.at(problem, best, []).toys(
            problem, count, np.random.SeedSequence(1)
        )
        free = Task(data, *(np.repeat(b, count, axis=0) for b in problem.task[1:]))
        tested = best[0, poi] + 3 * Bartlett(problem, best).resolution(poi)
        for label, task in (("free", free), ("held", free.fixing([poi], tested))):
            began = time.perf_counter()
            ours = fit_all(problem.toy_descent, task, best, spare=problem.start)
            took = time.perf_counter() - began
            plain = problem.toy_descent(task, np.repeat(best, count, axis=0))
            single = plain.deviance.copy()
            lowest = np.minimum(exhaustive(problem, task, plain).deviance, ours.deviance)
            row = [
                Path(path).name.split(".")[0],
                epsilon,
                label,
                f"{np.mean(single > lowest + 0.01):.0%}",
                f"{np.mean(plain.deviance > lowest + 0.01):.0%}",
                f"{np.mean(ours.deviance > lowest + 0.01):.0%}",
                f"{np.max(ours.deviance - lowest):.2f}",
                int((~ours.converged).sum()),
                f"{1e3 * took / count:.1f}",
            ]
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspaces", nargs="+")
    parser.add_argument("--toys", type=int, default=100)
    parser.add_argument("--epsilon", type=float, nargs="+", default=[0.3, 0.6])
    parser.add_argument("--large", action="store_true", help="search as in a large model")
    args = parser.parse_args()
    if args.large:
        cells._LARGE_SIDE = 0
    print("| Workspace | ε | Fit | One start | Exhaustive | Ours | Worst miss | Failed | ms |")
    print("|---" * 9 + "|")
    for path in args.workspaces:
        for epsilon in args.epsilon:
            study(path, epsilon, args.toys)


if __name__ == "__main__":
    main()
