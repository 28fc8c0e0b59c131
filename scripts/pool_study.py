"""Are the errors of limits from a pool honest? Their scatter over seeds, as a Markdown table.

    python scripts/pool_study.py DATA [SEEDS]

DATA holds the published workspaces. The reference limits are in tests/reference/toy_limits.json.
They come from release ac673da, which draws new toys at every signal strength and searches each.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np

import pyhf_gvm

REFERENCE = Path(__file__).resolve().parents[1] / "tests/reference/toy_limits.json"


def six(fields, suffix=""):
    return np.array([fields[f"limit_obs{suffix}"], *fields[f"limit_exp{suffix}"]], float)


def study(path, reference, seeds):
    workspace = pyhf_gvm.Workspace.read(path).with_epsilon({"*": reference["epsilon"]})
    model = workspace.model()
    results = [
        pyhf_gvm.upper_limit(workspace.data(model), model, calctype="auto", seed=seed).to_dict()
        for seed in range(1, seeds + 1)
    ]
    limits, errors = (np.array([six(own, end) for own in results]) for end in ("", "_error"))
    scatter, wanted = limits.std(axis=0, ddof=1), six(reference)
    of_the_mean = np.hypot(scatter / np.sqrt(seeds), six(reference, "_error"))
    pulls = (limits - wanted) / np.hypot(errors, six(reference, "_error"))
    analytic = six(pyhf_gvm.upper_limit(workspace.data(model), model).to_dict())
    print(f"Analytic limits of {path.name}:", analytic.round(3), file=sys.stderr)
    print(f"Means of {path.name}:", limits.mean(axis=0).round(3), file=sys.stderr)
    return (
        " ".join(f"{ratio:.1f}" for ratio in scatter / np.sqrt(np.mean(errors**2, axis=0))),
        " ".join(f"{pull:+.1f}" for pull in (limits.mean(axis=0) - wanted) / of_the_mean),
        f"{(np.abs(pulls) > 3).sum()} of {pulls.size}",
    )


def main(data, seeds=20):
    logging.disable(logging.ERROR)
    print("| Workspace | ε | Scatter ÷ error | Mean − reference [errors] | Over 3 errors off |")
    print("|---" * 5 + "|")
    for row in json.loads(REFERENCE.read_text()):
        path = Path(data) / row["workspace"]
        cells = path.name.split(".")[0], str(row["epsilon"]), *study(path, row, int(seeds))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
