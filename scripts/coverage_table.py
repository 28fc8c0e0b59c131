"""Coverage of the intervals of each method on real workspaces, with ε on every systematic.

python scripts/coverage_table.py --jobs 2 WORKSPACE...
"""

import argparse
import logging
from pathlib import Path

import pyhf_gvm

METHODS = ("none", "bartlett", "rstar")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspaces", nargs="+")
    parser.add_argument("--ntoys", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    logging.basicConfig(level=logging.WARNING)
    columns = [f"{cl} {name}" for cl in ("68.3%", "95%") for name in ("none", "Bartlett", "r*")]
    print("| " + " | ".join(["Workspace", "ε", *columns, "Failed fits"]) + " |")
    print("|---" * 9 + "|")
    for path in args.workspaces:
        for epsilon in (0.0, 0.3, 0.6):
            workspace = pyhf_gvm.Workspace.read(path).with_epsilon({"*": epsilon})
            model = workspace.model()
            result = pyhf_gvm.coverage(
                workspace.data(model),
                model,
                methods=METHODS,
                ntoys=args.ntoys,
                seed=1,
                jobs=args.jobs,
            )
            shares = [f"{100 * result.coverage[name][i]:.1f}" for i in (0, 1) for name in METHODS]
            cells = [
                Path(path).name.split(".")[0],
                f"{epsilon:g}",
                *shares,
                str(result.toy_failures),
            ]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
