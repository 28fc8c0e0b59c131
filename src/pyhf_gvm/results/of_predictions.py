"""What a fit predicts, and where its uncertainty comes from."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, optional


@dataclass(frozen=True)
class UncertaintyGroup(PickledByName):
    """One part of the uncertainty.

    Attributes:
        name: the group.
        uncertainty: its part of the total. All parts add up to that in quadrature.
        impact: the conventional figure: by how much the total shrinks, in quadrature, when the
            group is fixed. For the data statistics, the total with every source fixed.
        sources: its members.
    """

    name: str
    uncertainty: float
    impact: float
    sources: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class BreakdownResult(Result):
    """The uncertainty of the parameter of interest, by groups of sources.

    Attributes:
        poi: its name.
        best_fit: its fitted value.
        total: its uncertainty from the curvature, uncorrected, as in a fit.
        groups: each with ``name``, ``uncertainty``, ``impact`` and ``sources``.
    """

    poi: str
    best_fit: float
    total: float
    groups: tuple[UncertaintyGroup, ...]


@dataclass(frozen=True)
class SampleYields(PickledByName):
    """One sample in one channel, or the total of all.

    Attributes:
        name: the sample, or ``"total"``.
        yields: its events in each bin.
        uncertainties: their uncertainties.
        sum: its events in the whole channel.
        sum_uncertainty: their uncertainty.
    """

    name: str
    yields: tuple[float, ...]
    uncertainties: tuple[float, ...]
    sum: float
    sum_uncertainty: float


@dataclass(frozen=True)
class Prediction(PickledByName):
    """The yields of one channel.

    Attributes:
        samples: those of each sample.
        total: those of all together.
    """

    samples: tuple[SampleYields, ...]
    total: SampleYields


@dataclass(frozen=True)
class ChannelYields(PickledByName):
    """One channel.

    Attributes:
        name: the channel.
        data: the counts in each bin.
        expected: whether those are a prediction that stands in for the observed ones.
        prefit: the nominal prediction, with the uncertainties of the constraints.
        postfit: the prediction at the best fit, with the fitted uncertainties and correlations.
        predicted: whether the channel was left out of that fit.
    """

    name: str
    data: tuple[float, ...]
    expected: bool
    prefit: Prediction
    postfit: Prediction
    predicted: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class YieldsResult(Result):
    """Each sample in each bin, before and after the fit.

    Attributes:
        channels: each with ``name``, ``data``, ``expected``, ``predicted``, ``prefit`` and
            ``postfit``. The last two have ``samples`` and a ``total``, with ``name``, ``yields``,
            ``uncertainties``, ``sum`` and ``sum_uncertainty``.
        signal_strength: if channels are predicted, the value at which the fit held the signal: 0
            for the background-only fit.
    """

    channels: tuple[ChannelYields, ...]
    signal_strength: float | None = optional()
