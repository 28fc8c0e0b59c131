"""Print the coverage of 'measure' on the unfolding of the tests, with and without the correction.

    python scripts/measurement_coverage.py [TOYS]

The toys are drawn here, with numpy and pyhf alone: the counts, each auxiliary value, and for a
source with ε the estimate v of its variance. The systematics are scaled by √v, as an analyst would
find them, and each toy is then analysed as data are.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np
import pyhf
from scipy import stats

import pyhf_gvm

CASES = Path(__file__).resolve().parents[1] / "tests"
EPSILON, LEVEL = 0.4, 0.6827
STRENGTHS = [f"mu{index}" for index in range(4)]


def with_estimated_errors(spec, aux, variances):
    """The same model, with those auxiliary values and estimates of the variances."""
    settings = [
        {"name": name, "constraint": "gaussian", "auxdata": [aux[name]], "sigmas": [v**0.5]}
        for name, v in variances.items()
    ]
    measurement = {"name": "toy", "config": {"poi": "mu0", "parameters": settings}}
    return spec | {"measurements": [measurement], "version": "1.1.0"}


def covered(result, truth, matrix):
    inside = [
        any(low <= truth[name] <= high for low, high in own.intervals)
        for name, own in result.quantities.items()
    ]
    offset = [result.quantities[name].best_fit - truth[name] for name in STRENGTHS]
    return [*inside, offset @ np.linalg.solve(matrix, offset) < stats.chi2.ppf(LEVEL, len(offset))]


def main(toys="2000"):
    logging.disable(logging.ERROR)
    spec = json.loads((CASES / "cases" / "unfolding.json").read_text())
    expected = json.loads((CASES / "reference" / "unfolding_expected.json").read_text())
    derive = {
        name: own["formula"] for name, own in expected["quantities"].items() if own["formula"]
    }
    truth = expected["best_fit"] | {
        name: expected["quantities"][name]["best_fit"] for name in derive
    }
    model, rng, rows = pyhf.Workspace(spec).model(), np.random.default_rng(1), []
    means = model.expected_actualdata([truth.get(name, 0.0) for name in model.config.par_names])
    shape = 0.25 / EPSILON**2
    for _ in range(int(toys)):
        aux = {name: rng.normal() for name in model.config.auxdata_order}
        variances = {n: rng.gamma(shape, 1 / shape) if n.startswith("th_") else 1.0 for n in aux}
        counts = [{"name": model.config.channels[0], "data": rng.poisson(means).tolist()}]
        toy = pyhf_gvm.Workspace(
            with_estimated_errors(spec, aux, variances) | {"observations": counts}
        )
        toy, options = toy.with_epsilon({"th_*": EPSILON}), {"poi": "mu*", "derive": derive}
        corrected, plain, gaussian = (
            pyhf_gvm.measure(toy, **options, **own)
            for own in ({}, {"correction": "none"}, {"gaussian": True})
        )
        fit = pyhf_gvm.fit(toy, correlations=True)
        places = [fit.correlations.parameters.index(name) for name in STRENGTHS]
        errors = [fit.uncertainties[name][0] for name in STRENGTHS]
        curvature = np.array(fit.correlations.matrix)[np.ix_(places, places)] * np.outer(
            errors, errors
        )
        rows.append(
            [
                covered(corrected, truth, np.array(corrected.covariance.matrix)[:4, :4]),
                covered(plain, truth, curvature),
                covered(gaussian, truth, np.array(gaussian.covariance.matrix)[:4, :4]),
            ]
        )
    names = [f"`{name}`" for name in corrected.quantities]
    print(f"| Coverage [%] | {' | '.join(names)} | Ellipsoid |\n{'|---' * (len(names) + 2)}|")
    titles = "Corrected", "Uncorrected", "Gaussian (ε = 0)"
    for title, shares in zip(titles, np.mean(rows, axis=0), strict=True):
        print(f"| {title} | {' | '.join(f'{100 * share:.1f}' for share in shares)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
