"""The top mass with its interval, beside the GVM-Combinations toolkit."""

import warnings

import gvm_combinations
import numpy as np
from timing import Ratios, header, row, timed

import pyhf_gvm


def top_mass(path):
    warnings.simplefilter("ignore")  # the toolkit warns of its own input files
    inputs = gvm_combinations.build_input_data(str(path))
    inputs.uncertain_systematics["LHCbJES"] = 0.5
    combination = pyhf_gvm.Combination.read(path).with_epsilon({"LHCbJES": 0.5})

    def toolkit():
        fitted = gvm_combinations.GVMCombination(inputs)
        return [fitted.fit().mu, *fitted.confidence_interval()[:2]]

    ours, result = timed(lambda: pyhf_gvm.interval(combination))
    peer, values = timed(toolkit)
    agree = np.allclose(values, [result.best_fit, *result.intervals[0]], atol=2e-3, rtol=0)
    header("Top mass, ε = 0.5 on LHCbJES", "Ours [ms]", "gvm-combinations ÷ ours")
    row(
        "fit and interval",
        f"{1e3 * ours:.1f}",
        Ratios().cell(ours, peer if agree else "differs"),
    )
