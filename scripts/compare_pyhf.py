"""With no ε, compare minima and CLs with pyhf's (jax backend, tight tolerance).

    python scripts/compare_pyhf.py WORKSPACE...

CLs is taken at the upper end of the 90% interval, where it is neither 0 nor 1.
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pyhf

import pyhf_gvm


def with_pyhf(compute):
    """The result at the tightest tolerance at which pyhf converges to numbers, or None."""
    for tolerance in (1e-11, 1e-9, 1e-7):
        pyhf.set_backend("jax", pyhf.optimize.scipy_optimizer(tolerance=tolerance, maxiter=3000))
        try:
            result = np.hstack(compute())
        except pyhf.exceptions.FailedMinimization:
            continue
        if np.isfinite(result).all():
            return result
    return None


def compare(path):
    pyhf.set_backend("numpy")
    workspace = pyhf_gvm.Workspace.read(path)
    model, theirs = workspace.model(), workspace.without_epsilon().model(validate=False)
    data = workspace.data(model)
    value = float(f"{pyhf_gvm.interval(data, model, cl=0.9).intervals[-1][1]:.3g}")
    best, test = pyhf_gvm.fit(data, model), pyhf_gvm.hypotest(value, data, model)
    fit = with_pyhf(lambda: pyhf.infer.mle.fit(data, theirs))
    cls = with_pyhf(lambda: pyhf.infer.hypotest(value, data, theirs, return_expected_set=True))
    minimum = "pyhf fails"
    if fit is not None:
        # Both through the deviance: logpdf rounds to 0.002 where a shapesys counts 1e11 events.
        there = pyhf_gvm.fit(data, model, init_pars=fit, fixed_params=[True] * len(fit))
        minimum = f"{best.twice_nll - there.twice_nll:.0e}"
    gap = "pyhf fails"
    if cls is not None:
        gap = f"{np.abs(cls - [test.cls_obs, *test.cls_exp]).max():.0e}"
    name = Path(path).name.split(".")[0]
    print(f"| {name} | {minimum} | {value:g} | {test.cls_obs:.4f} | {gap} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    print("| Workspace | Our minimum less pyhf's | μ | CLs | Largest difference of six CLs |")
    print("|---" * 5 + "|")
    for argument in sys.argv[1:]:
        compare(argument)
