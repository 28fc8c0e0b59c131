"""What the functions return: frozen records whose ``to_dict()`` is their command's JSON.

``base`` has what they share. The others follow the public functions: ``of_inference``,
``of_studies`` and ``of_combinations``.
"""

from pyhf_gvm.results.base import Notice, Result
from pyhf_gvm.results.of_combinations import AverageResult, CommonEpsilonResult, Measurement
from pyhf_gvm.results.of_inference import (
    CLsCurve,
    FitResult,
    GoodnessOfFitResult,
    HypotestResult,
    IntervalResult,
    LimitResult,
    ScanResult,
    SignificanceResult,
)
from pyhf_gvm.results.of_studies import (
    CoverageResult,
    RankedParameter,
    RankedSource,
    RankingResult,
    RegionResult,
    StressCurve,
    StressResult,
)

__all__ = [
    "AverageResult",
    "CLsCurve",
    "CommonEpsilonResult",
    "CoverageResult",
    "FitResult",
    "GoodnessOfFitResult",
    "HypotestResult",
    "IntervalResult",
    "LimitResult",
    "Measurement",
    "Notice",
    "RankedParameter",
    "RankedSource",
    "RankingResult",
    "RegionResult",
    "Result",
    "ScanResult",
    "SignificanceResult",
    "StressCurve",
    "StressResult",
]
