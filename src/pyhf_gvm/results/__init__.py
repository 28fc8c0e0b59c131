"""What the functions return: frozen records whose ``to_dict()`` is their command's JSON.

``base`` has what they share. The others follow the public functions: ``of_inference``,
``of_measurements``, ``of_studies``, ``of_predictions``, ``of_grids`` and ``of_combinations``.
``tables`` and ``table_formats``, with ``latex_text``, show any of them to people, and ``hepdata``
writes a measurement for that database.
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
from pyhf_gvm.results.of_measurements import (
    CompatibilityResult,
    Covariances,
    MeasuredQuantity,
    MeasurementResult,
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
    "CompatibilityResult",
    "Correlations",
    "Covariances",
    "CoverageResult",
    "ExpectedData",
    "FitResult",
    "GoodnessOfFitResult",
    "GridPoint",
    "GridResult",
    "HypotestResult",
    "IntervalResult",
    "LimitResult",
    "MeasuredQuantity",
    "Measurement",
    "MeasurementResult",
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
