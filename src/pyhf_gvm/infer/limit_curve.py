"""CLs against the signal strength, for the band plot of a limit."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pyhf_gvm.errors import GVMError
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.infer.exclusion import Exclusion
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.results import CLsCurve

Curve = dict[float, list[Estimate]]  # the observed CLs and the five bands, by signal strength

_POINTS = 21
_ROUNDING = 1e-6  # of ln CLs


def asymptotic_curve(
    test: Exclusion, limits: Mapping[int, Estimate], sensitivity: float, scale: float
) -> Curve:
    """To just past the limits, unless an upper band runs away."""
    finite = {which: limit.value for which, limit in limits.items() if np.isfinite(limit.value)}
    largest = max(finite.values(), default=sensitivity)
    central = max((value for which, value in finite.items() if which <= 3), default=largest)
    curve = {}
    for value in np.linspace(0.0, 1.15 * min(largest, 3.0 * central), _POINTS).tolist():
        with suppress(GVMError):  # the curve has no point where the model has none
            observed = test.observed(value, scale).ratio if 0 in limits else np.nan
            six = np.exp([observed, *test.expectation.asymptotic(value, scale).expected()])
            curve[value] = [Estimate(cls) for cls in six.tolist()]
    return curve


def _without_dips(values: Array, bands: Array) -> Array:
    """Bands of (values, 5) that fall with the signal strength, and are in order.

    An expected CLs cannot rise with the signal. Ours can, where the fit to the Asimov data jumps
    to another minimum; the points before such a rise are too low, and are bridged.
    """
    logs = np.log(np.maximum(bands, 1e-300))
    bridged = bands.copy()
    for band, column in enumerate(logs.T):
        sound = column >= np.maximum.accumulate(column[::-1])[::-1] - _ROUNDING
        bridged[~sound, band] = np.exp(np.interp(values[~sound], values[sound], column[sound]))
    return np.maximum.accumulate(bridged, axis=1)


def _codes(test: Exclusion, value: float) -> set[str]:
    """The warnings of the fit to the data at one value."""
    own = Notices()
    own.inspect(test.problem, test.profile.at(value), not test.run.method.by_toys, [test.poi])
    return {notice.code for notice in own.all()}


def _note(test: Exclusion, values: list[float], codes: list[set[str]]) -> None:
    """Pass on the warnings of the curve that the limits themselves do not have."""
    notices, name = test.run.notices, test.problem.names[test.poi]
    for code in sorted(set().union(*codes) - {notice.code for notice in notices.all()}):
        where = [value for value, own in zip(values, codes, strict=True) if code in own]
        advice = "Run 'cls' there for the details."
        if code == "outside-expansion":
            advice = "The asymptotic CLs may be off there. Check it with toys: --calctype auto."
        notices.add(
            code,
            f"The curve has this warning at {len(where)} of its points, from {name} = "
            f"{where[0]:.3g}, but the observed limit does not. {advice}",
        )


def described(test: Exclusion, curve: Curve, cl: float, observed: bool) -> CLsCurve:
    """Without the ``observed`` CLs if that was not asked for."""
    values, toys = sorted(curve), test.run.method.by_toys
    rows = [[curve[v][0] if observed else Estimate(np.nan), *curve[v][1:]] for v in values]
    codes = [_codes(test, value) if observed else set() for value in values]
    bands = np.array([[cls.value for cls in row[1:]] for row in rows]).reshape(-1, 5)
    if values and not toys:
        raw, bands = bands, _without_dips(np.array(values), bands)
        for point in np.flatnonzero((bands > 1.01 * raw + 1e-290).any(axis=1)):
            codes[point].add("outside-expansion")
        if ((raw <= 1.0 - cl) & (bands > 1.0 - cl)).any():
            test.run.notices.add(
                "no-limit",
                "An expected CLs rises above the level again beyond its limit, so that limit is "
                "too low. Check it with toys: --calctype auto.",
            )
    _note(test, values, codes)
    return CLsCurve(
        values=tuple(values),
        cls_obs=tuple(row[0].value for row in rows),
        cls_exp=tuple(map(tuple, bands.tolist())),
        warnings=tuple(tuple(sorted(own)) for own in codes),
        cls_obs_error=tuple(row[0].error for row in rows) if toys else None,
        cls_exp_error=tuple(tuple(cls.error for cls in row[1:]) for row in rows) if toys else None,
    )
