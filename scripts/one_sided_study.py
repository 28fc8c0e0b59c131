"""Does the warning 'one-sided' find the signal points where even parts spoil the formulas?

    python scripts/one_sided_study.py GRIDS [--epsilon E] [--jobs N] [--rows FILE]

At the analytic observed limit of each point, toys should give CLs = 0.05, which is 1.96σ. They are
run on the model as it is, and with every systematic symmetrised. The difference of the two misses
is the effect of the even parts, as few events and ε put both off alike.
"""

import argparse
import gzip
import json
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import stats

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.infer.cls import one_cls

EDGES = (0.0, 0.1, 0.2, 0.5, 1.0, np.inf)  # of the estimate, in σ. The warning starts at 0.1


@cache
def grid(folder):
    patchset = pyhf_gvm.PatchSet(
        json.loads(gzip.decompress((folder / "patchset.json.gz").read_bytes()))
    )
    return pyhf_gvm.Workspace.read(folder / "BkgOnly.json.gz"), patchset


def miss(workspace):
    """The estimate of the even parts' effect; and by how much toys miss 1.96σ, with its error."""
    model = workspace.model()
    limit = pyhf_gvm.upper_limit(workspace, model, only="observed").limit_obs
    options = {"bounds": {model.config.poi_name: (0, max(10, 100 * limit))}}
    with running(workspace, model, options) as run:
        one_cls(run, limit, 0)
        estimate = max(run.notices.even_parts)[0]
    with running(workspace, model, options | {"precision": 0.05, "seed": 1}) as run:
        cls, error = one_cls(run, limit, 0)
    sigmas = stats.norm.isf(0.5 * cls)
    return estimate, stats.norm.isf(0.025) - sigmas, error / (2 * stats.norm.pdf(sigmas))


def point(task):
    folder, name, epsilon = task
    logging.disable(logging.ERROR)
    background, patchset = grid(folder)
    workspace = background.with_patches([patchset[name]]).with_epsilon({"*": epsilon})
    (estimate, *given), (_, *symmetric) = miss(workspace), miss(workspace.symmetrise("*"))
    return estimate, given[0] - symmetric[0], np.hypot(given[1], symmetric[1]), given[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", type=Path)
    parser.add_argument("--epsilon", type=float, default=0.0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--rows", type=Path, help="also keep the numbers of each point there")
    args, kept = parser.parse_args(), {}
    print(
        "| Grid | Estimate [σ] | Points | Effect: median size | Largest | Over 0.1σ by two errors |"
    )
    print("|---" * 6 + "|")
    for folder in (args.grids / "1Lbb", args.grids / "3L_eRJR"):
        names = [patch.name for patch in grid(folder)[1]]
        with ProcessPoolExecutor(args.jobs) as pool:
            rows = np.array(list(pool.map(point, [(folder, name, args.epsilon) for name in names])))
        kept |= dict(zip(names, rows.tolist(), strict=True))
        for low, high in pairwise(EDGES):
            _, effects, errors, _ = np.abs(rows[(rows[:, 0] >= low) & (rows[:, 0] < high)]).T
            if effects.size:
                sizes = f"{np.median(effects):.2f} | {effects.max():.2f}"
                clear = (effects - 2 * errors > 0.1).sum()
                span = f"{low:g} to {high:g}" if high < np.inf else f"over {low:g}"
                print(
                    f"| {folder.name} | {span} | {effects.size} | {sizes} | {clear} |", flush=True
                )
    if args.rows:
        args.rows.write_text(json.dumps(kept))


if __name__ == "__main__":
    main()
