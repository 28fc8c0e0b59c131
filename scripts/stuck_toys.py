"""Count the toys whose background-only fit ends above the one from their generating point.

    python scripts/stuck_toys.py --toys 200000 --epsilon 0.3 tests/cases/fake_peak.json

The fit from the generating point is made by Newton's method on numpy, independently of the kernel.
"""

import argparse

import numpy as np

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import Draw
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.toy_fits import free_fits, held_fits, ratios

AT_ONCE = 2000


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace")
    parser.add_argument("--toys", type=int, default=200_000)
    parser.add_argument("--epsilon", type=float, default=0.3)
    args = parser.parse_args()
    workspace = pyhf_gvm.Workspace.read(args.workspace).with_epsilon({"*": args.epsilon})
    model, excess, statistics = workspace.model(), [], []
    with running(workspace.data(model), model, {}) as run:
        problem, tested = run.problem, np.array([run.problem.poi])
        profile = Profile(problem, tested)
        generating = GeneratingValues.at(problem, profile.at(0.0).x, tested)
        for seed in np.random.SeedSequence(1).spawn(args.toys // AT_ONCE):
            task = Draw(problem, generating, seed, AT_ONCE).task()
            free = free_fits(problem, task, generating.x)
            held = held_fits(problem, task, generating.x, free, profile.hypothesis(0.0))
            start = np.repeat(generating.x, AT_ONCE, axis=0)
            plain = problem.on_numpy().descent(task.fixing(tested, 0.0), start)
            excess += (held.deviance - plain.deviance).tolist()
            statistics += ratios(free, held).tolist()
    print(f"Toys: {len(excess)}, of which {np.isnan(statistics).sum()} failed")
    for least in (0.001, 0.1):
        print(f"Above it by more than {least}: {(np.array(excess) > least).sum()}")
    print(f"Largest excess: {max(excess):.2g}")
    print(f"Largest q0: {np.nanmax(statistics):.1f}; observed: {profile.statistic(0.0):.1f}")


if __name__ == "__main__":
    main()
