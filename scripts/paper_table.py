"""Our values for the cases of the papers, and the analytic Bartlett factor against toys.

python scripts/paper_table.py [DIRECTORY_OF_TOP_MASS_INPUTS]
"""

import logging
import sys
from pathlib import Path

import numpy as np

import pyhf_gvm
from pyhf_gvm import Combination

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from combinations.test_combination import five, muon
from documents.test_groups import three_measurements, with_shapesys
from support import built

TOYS = {"calctype": "toybased", "ntoys": 100_000, "seed": 1}


def show(label, combination, **options):
    result = pyhf_gvm.interval(combination, **options)
    print(f"{label} {options}: {result.best_fit:.3f} {np.round(result.intervals, 4).tolist()}")


def averages():
    for middle, epsilon in [(10, 0.2), (20, 0.2), (20, 0.01)]:
        for correction in ("none", "bartlett"):
            show(f"five, {middle}, ε {epsilon}", five(middle, epsilon), correction=correction)
    show("5 and 15", Combination([5, 15], 1, syst=1, epsilon=0.5), correction="none")
    for epsilon in (0.2, 0.4, 0.6):
        for options in [*({"correction": c} for c in ("none", "bartlett", "rstar")), TOYS]:
            show(f"single, ε {epsilon}", Combination([0], syst=1, epsilon=epsilon), **options)


def muon_anomaly():
    for epsilon in (0, 0.3, 0.6):
        print(f"g-2, ε {epsilon}: {pyhf_gvm.goodness_of_fit(muon(epsilon)).significance:.3f}")
        if epsilon:
            toys = pyhf_gvm.goodness_of_fit(muon(epsilon), **TOYS)
            print(f"  toys: {toys.significance:.3f} ± {toys.significance_error:.3f}")


def coverage():
    for epsilon in (0.5, 1.0):
        two = Combination([10, 10], 1, syst=1, epsilon=epsilon)
        for method, ntoys in [("none", 20_000), ("toybased", 3000)]:
            result = pyhf_gvm.coverage(
                two,
                cl=0.683,
                methods=method,
                variances="nominal",
                inner_toys=200,
                ntoys=ntoys,
                seed=1,
            )
            share, error = result.coverage[method][0], result.coverage_error[method][0]
            print(f"coverage, ε {epsilon}, {method}: {share:.3f} ± {error:.3f}")


def factors():
    for name, spec in [
        ("group", three_measurements(epsilon=0.2)),
        ("shapesys", with_shapesys(0.2)),
    ]:
        analytic = pyhf_gvm.interval(*built(spec)).bartlett_factor
        toys = pyhf_gvm.interval(*built(spec), correction="bartlett-mc", ntoys=200_000, seed=1)
        error = toys.bartlett_factor_error
        print(f"E[w], {name}: {analytic:.4f}, toys {toys.bartlett_factor:.4f} ± {error:.4f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for section in (averages, muon_anomaly, factors, coverage):
        section()
    for folder in sys.argv[1:]:
        for path in sorted(Path(folder).glob("*.yaml")):
            show(path.name, Combination.read(path).with_epsilon({"*": 0}))
