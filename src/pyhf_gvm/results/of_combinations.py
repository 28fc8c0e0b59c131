"""The results that only combinations have."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, optional
from pyhf_gvm.results.of_inference import GoodnessOfFitResult, IntervalResult


@dataclass(frozen=True, kw_only=True, repr=False)
class CommonEpsilonResult(Result):
    """One ε, fitted for several sources.

    Attributes:
        best_fit: the fitted ε.
        intervals: its likelihood interval, as (low, high) pairs.
        cl: the confidence level.
        sources: the sources that share it.
    """

    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    cl: float
    sources: tuple[str, ...]


@dataclass(frozen=True)
class Measurement(PickledByName):
    """One input of a combination.

    Attributes:
        name: the measurement.
        value: its value.
        stat: its statistical error.
        total: its total error, with the nominal systematics.
        x: its place along a fitted curve, or None.
    """

    name: str
    value: float
    stat: float
    total: float
    x: float | None


@dataclass(frozen=True, kw_only=True, repr=False)
class AverageResult(IntervalResult):
    """The interval of a combination, and its goodness of fit.

    Attributes:
        gof: the goodness of fit, with ``statistic``, ``ndof``, ``p_value`` and ``significance``.
        measurements: the inputs, with ``name``, ``value``, ``stat``, ``total`` and ``x``.
        curve: for a curve fit, (x, y) pairs of the fitted curve.
        common_epsilon: the result of the command's ``--fit-epsilon``, or None.
        unit: that of the values, if the file gives one.
    """

    gof: GoodnessOfFitResult
    measurements: tuple[Measurement, ...]
    curve: tuple[tuple[float, float], ...] | None
    common_epsilon: CommonEpsilonResult | None = None
    unit: str | None = optional()
