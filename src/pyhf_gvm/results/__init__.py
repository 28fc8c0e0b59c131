"""What the functions return: frozen records whose ``to_dict()`` is their command's JSON.

``base`` has what they share. The others follow the public functions: ``of_inference``,
``of_studies``, ``of_predictions``, ``of_grids`` and ``of_combinations``. ``tables`` and
``table_formats``, with ``latex_text``, show any of them to people.
"""

from pyhf_gvm.results.base import ExpectedData, Notice, Result
from pyhf_gvm.results.of_combinations import AverageResult, CommonEpsilonResult, Measurement
from pyhf_gvm.results.of_grids import GridPoint, GridResult
from pyhf_gvm.results.of_inference import (
    CLsCurve,
    Correlations,
    FitResult,
    GoodnessOfFitResult,
    HypotestResult,
    IntervalResult,
    LimitResult,
    ScanResult,
    SignificanceResult,
)
from pyhf_gvm.results.of_predictions import (
    BreakdownResult,
    ChannelYields,
    Prediction,
    SampleYields,
    UncertaintyGroup,
    YieldsResult,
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
    "BreakdownResult",
    "CLsCurve",
    "ChannelYields",
    "CommonEpsilonResult",
    "Correlations",
    "CoverageResult",
    "ExpectedData",
    "FitResult",
    "GoodnessOfFitResult",
    "GridPoint",
    "GridResult",
    "HypotestResult",
    "IntervalResult",
    "LimitResult",
    "Measurement",
    "Notice",
    "Prediction",
    "RankedParameter",
    "RankedSource",
    "RankingResult",
    "RegionResult",
    "Result",
    "SampleYields",
    "ScanResult",
    "SignificanceResult",
    "StressCurve",
    "StressResult",
    "UncertaintyGroup",
    "YieldsResult",
]
