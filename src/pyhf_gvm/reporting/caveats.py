"""The warnings of all parts of a report, each kind once and in plain words."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from pyhf_gvm.documents import input_warnings

_IN_PLAIN_WORDS = {
    "expected-data": "The data are not the observed ones, so every number here is an expectation.",
    "outside-expansion": "A source is pulled so far that the analytic correction may be off.",
    "few-events": "There are too few events for the asymptotic formulas to be exact.",
    "one-sided": "Systematics with both variations on one side may bias the asymptotic formulas.",
    "several-minima": "The data can be explained in more than one way. The best one found is used.",
    "at-bound": "A parameter is at the edge of its allowed range, which may cut a result short.",
    "negative-yield": "A fit makes a sample negative, which is unphysical.",
    "negative-signal": "The signal may go negative, to show how the systematics move it.",
    "negative-bound": "The fitted signal stops at zero, although its bound is negative.",
    "positive-side": "The parameter can have either sign, but only positive values were tested.",
    "undetermined": "The data say nothing about one of the parameters.",
    "not-parabolic": "The likelihood is far from Gaussian in a parameter.",
    "lopsided": "A symmetric error, and so the covariance, does not describe an interval.",
    "clipped-signal": "Clipping hides a negative signal from the fit.",
    "no-value": "A side result does not exist.",
    "no-sensitivity": "The data are not sensitive to the signal.",
    "no-limit": "A limit, or an end of an interval, does not exist or is not clear-cut.",
    "no-contours": "The contours are missing or incomplete.",
    "no-degrees-of-freedom": "The model has as many free parameters as there are data.",
    "impossible-value": "At some values the model cannot give these data at all.",
    "toy-failures": "Some toys could not be fitted, and were left out.",
    "toy-bound": "The toys did not reach far enough, so a value is only a bound.",
    "few-toys": "A value rests on too few toys.",
    "unsettled": "The toys were stopped before they had settled.",
    "earlier-algorithm": "The toys went on as the earlier release did that began their checkpoint.",
    "failed": "Some entries could not be computed.",
    "repaired-correlation": "A correlation matrix was not valid, and was changed slightly.",
    "asymmetric-correlation": "A correlation matrix was not symmetric, and was averaged.",
    "symmetrised": "Asymmetric errors or variations were made symmetric.",
    "upper-bound": "Errors that the table gives as bounds were taken at those bounds.",
    "counted-twice": "A row or a column may sum up others, and so count twice.",
    "name-or-comment": "A row that starts with # was taken for a measurement.",
    "unread": "The table has numbers that were not used.",
    "read-differently": "Combine or ROOT would read the model otherwise. It was read as it stands.",
    "suspect-input": "The input may not say what its author meant.",
    "assumed": "The input leaves something open, and a choice was made.",
}


class Caveat(NamedTuple):
    code: str
    words: str
    parts: list[str]
    message: str  # the first one, with its details


def gathered(results: Iterable[tuple[str, Any]]) -> list[Caveat]:
    """From results with the names of their parts, the most important first."""
    found: dict[object, Caveat] = {}
    for part, result in results:
        for notice in result.warnings if result else ():
            words = _IN_PLAIN_WORDS.get(notice.code, notice.code)
            # Each warning about the input is about another line of it.
            kind = notice if notice.code in input_warnings.CODES else notice.code
            caveat = found.setdefault(kind, Caveat(notice.code, words, [], notice.message))
            if part not in caveat.parts:
                caveat.parts.append(part)
    return list(found.values())
