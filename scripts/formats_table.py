"""Our results beside RooFit's and Combine's on their own files, as Markdown tables.

    python scripts/formats_table.py FORMATS

FORMATS holds histfactory/*/expected.json and datacards/*/expected.json, each beside its model.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np

import pyhf_gvm


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def cases(folder):
    return [(p.parent, json.loads(p.read_text())) for p in sorted(folder.glob("*/expected.json"))]


def profile_ratios(workspace, expected, bounds):
    """Ours and theirs, at the values of the parameter of interest that they give."""
    values, poi = list(map(float, expected["w"])), workspace.get_measurement()["config"]["poi"]
    wider = {poi: (min(bounds[0], *values), max(bounds[1], *values))}
    scan = pyhf_gvm.scan(workspace, values=values, correction="none", bounds=wider)
    return np.array(scan.statistic), np.array(list(expected["w"].values()))


def beside_roofit(folder):
    header("File", "Parameters", "w: RooFit", "Ours", "Largest gap in w")
    for path, case in cases(folder):
        for name, expected in case["files"].items():
            if isinstance(expected, str):
                continue
            measurement = case.get("measurement") if name.endswith(".xml") else None
            workspace = pyhf_gvm.Workspace.read(path / name, measurement=measurement)
            bounds = expected["parameters"][expected["poi"]][1:3]
            ours, theirs = profile_ratios(workspace, expected, bounds)
            cells = f"{theirs[0]:.4f}", f"{ours[0]:.4f}", f"{np.abs(ours - theirs).max():.4f}"
            row(f"{path.name}/{name}", len(expected["parameters"]), *cells)


def beside_combine(folder):
    columns = "Observed limit: Combine", "Ours", "Median: Combine", "Ours", "Largest gap in w"
    header("Card", "Parameters", *columns)
    for path, case in cases(folder):
        if "best_fit" not in case:
            continue
        workspace = pyhf_gvm.Workspace.read(path / case["card"], mass=case["mass"])
        ours, theirs = profile_ratios(workspace, case, case["r_range"])
        found = pyhf_gvm.upper_limit(workspace)
        observed = case["limit_observed"], found.limit_obs
        median = case["limit_expected"][2], found.limit_exp[2]
        limits = (f"{limit:#.4g}" for limit in (*observed, *median))
        row(path.name, len(case["parameters"]), *limits, f"{np.abs(ours - theirs).max():.4f}")


def main(folder):
    logging.disable(logging.ERROR)
    beside_roofit(Path(folder) / "histfactory")
    beside_combine(Path(folder) / "datacards")


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__)
