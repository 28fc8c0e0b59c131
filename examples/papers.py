"""Compute and draw the cases of the papers. Needs the plot extra.

    python examples/papers.py OUTPUT_DIRECTORY [--top-mass LHC_comb.yaml]

The top-mass inputs (arXiv:2402.08713) come with the GVM-Combinations toolkit.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

import pyhf_gvm
from pyhf_gvm import Combination, plot

HERE = Path(__file__).parent


def with_and_without(combination):
    result = pyhf_gvm.average(combination)
    return result, plot.average(result, pyhf_gvm.average(combination.with_epsilon({"*": 0})))


def outlier():
    """Cowan 2019, Fig. 9: the outlier pulls the average to 10.75 and not to 12."""
    result, figure = with_and_without(Combination.read(HERE / "outlier.csv"))
    print(f"outlier: {result.best_fit:.2f}, interval {np.round(result.intervals[0], 2)}")
    return figure


def muon_g2():
    """Cowan's 2026 lecture: the tension falls as the theory's error becomes uncertain."""
    result = pyhf_gvm.stress(Combination.read(HERE / "muon_g2.yaml"), quantity="gof", threshold=3)
    print(f"muon g-2: {np.round(result.all.values[::3], 1)} sigma at epsilon = 0, 0.3, 0.6")
    return plot.stress(result)


def quadratic():
    """As in that lecture, on data of our own: a parabola with two outliers."""
    x = np.linspace(-3, 3, 13)
    y = 1 + 0.5 * x + 0.4 * x**2 + np.random.default_rng(3).normal(0, 0.3, len(x))
    y[[1, 7]] += -3.5, 3
    result, figure = with_and_without(Combination(y, 0.2, syst=0.25, epsilon=0.5, x=x, degree=2))
    print(f"quadratic: c0 = {result.best_fit:.2f} (true value 1)")
    return figure


def top_mass(path):
    """Canonero and Cowan 2025, Sec. 5: one source after another becomes uncertain."""
    combination = Combination.read(path)
    result, figure = with_and_without(combination.with_epsilon({"LHCbJES": 0.5}))
    print(f"top mass: {result.best_fit:.2f}, interval {np.round(result.intervals[0], 2)}")
    return {"top_mass": figure, "top_mass_stress": plot.stress(pyhf_gvm.stress(combination))}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", type=Path)
    parser.add_argument("--top-mass", metavar="FILE")
    args = parser.parse_args()
    # These cases are chosen for their tension, so each would warn of it.
    logging.getLogger("pyhf_gvm").setLevel(logging.ERROR)
    figures = {case.__name__: case() for case in (outlier, muon_g2, quadratic)}
    if args.top_mass:
        figures |= top_mass(args.top_mass)
    args.directory.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(args.directory / f"{name}.png")


if __name__ == "__main__":
    main()
