"""Checks of single keywords."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.numerics.arrays import Array


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(str(value), allowed)}")
    return str(value)


def wants_global_impacts(impacts: Any) -> bool:
    """From the keyword ``impacts``, which is "global" or None."""
    return impacts is not None and choice("impacts", impacts, ("global",)) == "global"


def numbers(name: str, values: Any, shape: tuple[int, ...], finite: bool = True) -> Array:
    """An array of that shape, in which -1 stands for any length but zero."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {str(values)[:60]}.") from None
    fits = array.ndim == len(shape) and all(
        n in (m, -1) for m, n in zip(array.shape, shape, strict=True)
    )
    if not fits or not array.size:
        wanted = "one number" if not shape else f"of shape {shape}".replace("-1", "n")
        raise InputError(f"{name} must be {wanted}, not of shape {array.shape}.")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise InputError(f"{name} must be finite, not {str(values)[:60]}.")
    return array


def confidence_level(cl: Any) -> float:
    level = float(numbers("cl", cl, ()))
    if not 0.0 < level < 1.0:
        raise InputError(
            f"The confidence level {level:g} must lie between 0 and 1: 0.95 means 95%."
        )
    return level


def confidence_levels(cl: Any) -> list[float]:
    return [confidence_level(level) for level in numbers("cl", np.ravel(cl), (-1,))]


def whole_number(name: str, value: Any, least: int, most: int = 2**63) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limit = f"from {least} to {most:,}" if most < 2**63 else f"of {least} or more"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def patterns(name: str, value: Any) -> tuple[str, ...]:
    """None, one pattern or several."""
    found = () if value is None else tuple(value) if isinstance(value, Collection) else (value,)
    if not all(isinstance(item, str) for item in found):
        raise InputError(f"{name} must be names or patterns such as 'SR*', not {value!r}.")
    return (value,) if isinstance(value, str) else found


def by_name(name: str, value: Any) -> Mapping[str, Any]:
    """None, or a mapping from names or patterns."""
    found = value or {}
    if not isinstance(found, Mapping) or not all(isinstance(key, str) for key in found):
        raise InputError(f"{name} must be a mapping from names, not {str(value)[:60]}.")
    return found
