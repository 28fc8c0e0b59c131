"""How far one-sided systematics could put an asymptotic result off, in σ. The estimates are ours.

The *even part* of a systematic, (up + down)/2 − nominal, moves the yields the same way for a pull
of either sign. Auxiliary values of 0 hide it from the fit to the data. In any other experiment they
scatter, and the even parts of all systematics add up to a mean shift of the fitted yields. We give
what that shift does to a statistic in a linearised fit.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.numerics.arrays import Array

_STEP = 1e-3  # in σ, for the slope of the shift: it is linear in a signal strength


def _unabsorbed(expansion: Bartlett, shift: Array) -> Array:
    """What a fit of all parameters leaves of a shift of the yields, over the bins' variances."""
    point = expansion.response_at_the_fit
    variance = expansion.problem.likelihood.noise.variance(point.expected[0])
    moves = expansion.covariance.times(point.pull_back((shift / variance)[None])[0])
    return (shift - point.jacobian.push_forward(moves)[0]) / variance


def shift_of_a_test(expansion: Bartlett, index: int, sides: int) -> tuple[float, str]:
    """The shift of a test of one parameter, and the sample that adds most to it."""
    covariance, x = expansion.covariance, expansion.x
    response = expansion.problem.likelihood.response
    if covariance.undetermined[index]:
        return 0.0, ""
    sigma, unit = expansion.resolution(index), 1.0 * (np.arange(x.size) == index)
    variances = covariance.variances - (expansion.column(index) / sigma) ** 2
    even = response.even_shifts(x, variances)
    # The even parts of a signal grow with its strength, and so change the shape that is fitted.
    further = response.even_shifts(x + _STEP * sigma * unit, variances)
    distortion = (further.of_the_bins() - even.of_the_bins()) / _STEP
    steps = expansion.steps_of(index)
    along, across = 1.0 + steps @ distortion, _unabsorbed(expansion, distortion)
    shifts = even.of_the_samples(along * steps + across) / np.sqrt(along**2 + distortion @ across)
    # What one tail of a two-sided test gains the other loses, in first order.
    shift, label = abs(float(shifts.sum())), even.labels[np.abs(shifts).argmax()]
    return shift if sides == 1 else np.hypot(1.0, shift) - 1.0, label


def shift_of_the_goodness_of_fit(expansion: Bartlett, ndof: int) -> tuple[float, str]:
    """The same for the goodness of fit, whose mean rises by what no parameter can absorb."""
    response, variances = expansion.problem.likelihood.response, expansion.covariance.variances
    even = response.even_shifts(expansion.x, variances)
    rises = even.of_the_samples(_unabsorbed(expansion, even.of_the_bins()))
    return float(rises.sum() / np.sqrt(2.0 * ndof)), even.labels[rises.argmax()]
