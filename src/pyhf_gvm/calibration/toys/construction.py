"""Intervals by profile construction (Cowan 2019, Sec. 6.2): toys at the ends of the interval.

The critical value of the statistic varies slowly with the tested value. So toys are drawn at
the ends of the current interval, the critical value is interpolated between them, and the ends
are found again until they lie where toys have been drawn.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold, confidence_set
from pyhf_gvm.calibration.distributions import chi2_quantile
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.profile import Profile

_MOST_ROUNDS = 8
_CLOSE = 0.03  # of the distance from the best fit


def constructed(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, ConfidenceSet]:
    """The confidence set, and the same with every critical value raised by its error."""
    tail_estimates.require_toys(run.settings.ntoys, 1.0 - cl, f"An interval at {cl:g}")
    problem, tested = run.problem, profile.tested.tolist()
    fitted = profile.best.x[0, tested[0]]
    critical: dict[float, Estimate] = {}

    def solve(errors: float) -> ConfidenceSet:
        values = sorted(critical)
        roots = np.sqrt([critical[v].value + errors * (critical[v].error or 0.0) for v in values])

        def excess(value: float) -> float:
            return float(np.sqrt(profile.statistic(value)) - np.interp(value, values, roots))

        return confidence_set(profile, excess, float(roots.max()))

    factor = run.analytic_factor(problem, profile.best.x, tested)
    found = below_threshold(profile, chi2_quantile(cl) * factor)
    for _ in range(_MOST_ROUNDS):
        ends = [end for pair in found for end in pair if abs(end) < 1e30] or [float(fitted)]
        new = [e for e in ends if all(abs(e - v) > _CLOSE * abs(e - fitted) for v in critical)]
        if not new:
            break
        for end in new:
            # An end on the edge of the possible may lie a rounding error beyond it.
            value = end if np.isfinite(profile.statistic(end)) else end + 1e-6 * (fitted - end)
            toys = run.ratio_toys(problem, profile.at(value).x, tested, held=True)
            critical[end] = tail_estimates.critical_value(toys, cl)
        found = solve(0.0)
    else:
        run.notices.add(
            "unsettled",
            "The ends of the interval still moved in the last round of toys, as they do with very "
            "few events. They are less precise than their Monte Carlo errors.",
        )
    return found, solve(1.0)
