"""What all results share: the common fields, the JSON form and the printed form."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any

from pyhf_gvm.errors import listing, printable
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.table_formats import rendered

_MOST_VALUES = 4  # in one sentence


@dataclass(frozen=True)
class Notice(PickledByName):
    """A caveat on a result.

    Attributes:
        code: a fixed word for programs, such as ``"outside-expansion"`` (docs/commands.md).
        message: for people: the parameter concerned, and the remedy.
    """

    code: str
    message: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", printable(self.message))


def with_warnings(known: Iterable[Notice], found: Iterable[tuple[str, str]]) -> tuple[Notice, ...]:
    """The ``known`` warnings and then the ``found`` codes with their messages, each once."""
    return tuple(dict.fromkeys([*known, *(Notice(*pair) for pair in found)]))


def named(key: str | None) -> Any:
    """A field with another name in the JSON, or with none if it is not part of it."""
    return field(metadata={"key": key})


def from_toys(key: str | None = None) -> Any:
    """A field that the JSON has only if toys were drawn."""
    return field(default=None, metadata={"toys": True} | ({"key": key} if key else {}))


def optional(key: str | None = None) -> Any:
    """A field that the JSON has only if it has a value."""
    return field(default=None, metadata={"optional": True} | ({"key": key} if key else {}))


@dataclass(frozen=True)
class ExpectedData(PickledByName):
    """The prediction that stands in for the observed data in a blind analysis.

    Attributes:
        parameter: the parameter of interest; None unless there is exactly one.
        signal_strength: its value in the prediction, or that of the first of several.
        channels: the channels, or the measurements, that were replaced.
        fitted_channels: those that kept their data, and to which the prediction was fitted.
        values: if other parameters were given values too, all of them by name.
    """

    parameter: str | None
    signal_strength: float
    channels: tuple[str, ...]
    fitted_channels: tuple[str, ...]
    values: dict[str, float] | None = optional()

    def __str__(self) -> str:
        values = self.values or ({self.parameter: self.signal_strength} if self.parameter else {})
        settings = [f"{name} = {value:g}" for name, value in values.items()]
        more = f" and {len(settings) - _MOST_VALUES} more" * (len(settings) > _MOST_VALUES)
        at = f" at {', '.join(settings[:_MOST_VALUES])}{more}" * bool(settings)
        if not self.fitted_channels:
            return f"all data are replaced by the nominal prediction{at}"
        return (
            f"the data of {listing(self.channels, 3)} are replaced by the prediction{at}, from a "
            "fit to the other channels"
        )


def _is_shown(record: Any, entry: Field[Any]) -> bool:
    if entry.metadata.get("optional"):
        return getattr(record, entry.name) is not None
    return not entry.metadata.get("toys") or getattr(record, "seed", None) is not None


def _strict(value: Any) -> Any:
    """The value in JSON's types, with null for anything that is not finite."""
    if is_dataclass(value):
        entries = [
            (f.metadata.get("key", f.name), getattr(value, f.name), f) for f in fields(value)
        ]
        return {key: _strict(item) for key, item, f in entries if key and _is_shown(value, f)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, dict | list | tuple):
        return repr(value)
    if isinstance(value, dict):
        parts, ends = [f"{key!r}: {_brief(item)}" for key, item in value.items()], "{}"
    else:
        parts, ends = [_brief(item) for item in value], "[]"
    shown = parts if len(parts) <= 6 else [*parts[:5], f"... {len(parts) - 5} more"]
    text = ", ".join(shown)
    return ends[0] + (text if len(text) < 400 else text[:400] + " ...") + ends[1]


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(PickledByName):
    """What every result has.

    With toys, a value ``x`` comes with its Monte Carlo error ``x_error``, which is None if ``x`` is
    only a bound.

    Attributes:
        epsilon: ε by source, for the sources that have one.
        method: the calibration that was used; for a plain fit, the minimiser.
        warnings: caveats, each with a ``code`` and a ``message``. Read them before quoting.
        seed: with toys, the seed that repeats the result.
        ntoys: with toys, their number for each hypothesis. With a precision, the most that one
            probability took; for a significance, the observed one.
        toy_failures: with toys, how many could not be fitted and were left out.
        precision: the Monte Carlo error that was asked for, in σ.
        toys_in_all: with a precision, how many toys the whole result took.
        reason: with ``calctype="auto"``, why that came to this ``method``.
        asymptotic: with ``calctype="auto"``, the analytic result.
        expected_data: with ``asimov`` or ``blind``, what stands in for the data: ``parameter``,
            ``signal_strength``, ``channels`` and ``fitted_channels``. Every value is then an
            expected one.
        masked: with ``mask``, the channels or measurements that were left out.
    """

    epsilon: dict[str, float]
    method: str
    warnings: tuple[Notice, ...]
    seed: int | None = from_toys()
    ntoys: int | None = from_toys()
    toy_failures: int | None = from_toys()
    precision: float | None = optional()
    toys_in_all: int | None = optional()
    reason: str | None = optional()
    asymptotic: Any = optional()
    expected_data: ExpectedData | None = optional()
    masked: tuple[str, ...] | None = optional()

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the command, with None for whatever is infinite or does not exist."""
        return dict(_strict(self))

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        return rendered(self.to_dict(), "html")

    def __repr__(self) -> str:
        common = {f.name for f in fields(Result)}
        keys = self.to_dict()
        lines = [
            f"    {f.name}={_brief(keys[key])},"
            for f in sorted(fields(self), key=lambda f: f.name in common)
            if (key := f.metadata.get("key", f.name)) in keys
        ]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])
