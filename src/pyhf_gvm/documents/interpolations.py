"""What each ``interpolation`` of a modifier means, as a term in its parameter α.

The engine has fast code for the kind that a model uses most, and takes the others from here.
docs/formats.md has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.structure import ADDITIVE, Spec, has_parts
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Term

# The kind that goes with each of pyhf's codes. Its code2 jumps, and is none of ours.
OF_PYHF = {"code4": "polynomial", "code4p": "polynomial", "code1": "exponential", "code0": "linear"}


def shift_as_a_formula(name: str, difference: float, total: float) -> str:
    """pyhf's code4p in that parameter, from the difference and the sum of the shifts at ±1."""
    alpha = formulas.quoted(name)
    u = f"max(-1.0,min(1.0,{alpha}))"
    step = f"{u}*(15.0+sq({u})*(3.0*sq({u})-10.0))/8.0"
    return f"0.5*{alpha}*(({difference!r})+({total!r})*{step})"


def normsys_polynomial(hi: Array, lo: Array) -> Array:
    """Coefficients (entries, 7) that join hi^α and lo^−α at α = ±1 with two derivatives."""
    up, down = np.log(hi), -np.log(lo)
    targets = [hi - 1.0, hi * up, hi * up**2, lo - 1.0, lo * down, lo * down**2]
    k = np.arange(1.0, 7.0)
    conditions = [
        factor * edge ** (k - order)
        for edge in (1.0, -1.0)
        for order, factor in enumerate([np.ones(6), k, k * (k - 1.0)])
    ]
    return np.column_stack([np.ones(len(hi)), np.linalg.solve(conditions, targets).T])


def log_polynomial(hi: Array, lo: Array, width: Any) -> Array:
    """Coefficients (entries, 7): 1, and then the exponent that joins the same two at ±``width``."""
    found, even = np.zeros((len(hi), 7)), 0.5 * (np.log(hi) + np.log(lo))
    found[:, 0], found[:, 1] = 1.0, np.log(hi) - even
    for power, coefficient in ((2, 15 / 8), (4, -10 / 8), (6, 3 / 8)):
        found[:, power] = even * coefficient * width ** (1.0 - power)
    return found


def log_ratios(templates: Array, nominal: Array) -> Array:
    """The shifts of a logarithmic morph: 0 in a bin where either is not positive."""
    are_positive = (templates > 0.0) & (nominal > 0.0)
    return np.log(np.divide(templates, nominal, np.ones_like(templates), where=are_positive))


def histosys_parts(sample: Spec, modifiers: Sequence[Spec]) -> tuple[Array, Array]:
    """The odd and the even part of each, as (modifiers, bins). α = ±1 shifts by even ± odd."""
    nominal, ends = np.array(sample["data"], float), []
    for key, part in (("hi_data", "odd"), ("lo_data", "even")):
        given = [own["data"].get(key) or own["data"].get(part) for own in modifiers]
        rows = [np.zeros_like(nominal) if own is None else own for own in given]
        ends.append(np.array(rows, float).reshape(-1, len(nominal)))
    (odd, even), are_templates = ends, np.array([not has_parts(own) for own in modifiers], bool)
    if are_templates.any():
        up, down = odd[are_templates], even[are_templates]
        if sample.get("morph") == "logarithmic":
            up, down = log_ratios(up, nominal), log_ratios(down, nominal)
        else:
            up, down = up - nominal, down - nominal
        odd[are_templates], even[are_templates] = 0.5 * (up - down), 0.5 * (up + down)
    return odd, even


def kind_of(modifier: Spec, default: str) -> tuple[str, float]:
    """Its interpolation, and the half-width of the smooth part."""
    return modifier.get("interpolation", default), modifier.get("width", 1.0)


def _coefficients(modifier: Spec) -> Array:
    hi, lo = (np.array([modifier["data"][key]], float) for key in ("hi", "lo"))
    return normsys_polynomial(hi, lo)[0]


def can_turn_negative(modifier: Spec, default: str = "polynomial") -> bool:
    """Whether the factor of a normsys can. A polynomial does between very unequal ends."""
    kind, data = modifier.get("interpolation", default), modifier["data"]
    if kind != "polynomial":
        return kind in ADDITIVE
    if 0.2 < data["hi"] < 5.0 and 0.2 < data["lo"] < 5.0:
        return False
    alpha = np.linspace(-1.0, 1.0, 2001)
    return bool(np.polyval(_coefficients(modifier)[::-1], alpha).min() < 0.0)


def _inside(alpha: Term) -> Term:
    return alpha.at_least(-1.0).at_most(1.0)


def even_part(kind: str, alpha: Term, width: float = 1.0) -> Term:
    """E(α), in the shift α (hi − lo)/2 + E(α) (hi + lo − 2 nominal)/2."""
    if width != 1.0:
        return width * even_part(kind, alpha / width)
    if kind == "linear":
        return alpha * (2.0 * alpha.step() - 1.0)
    inside = _inside(alpha)
    square, beyond = inside * inside, (alpha - inside) * inside
    if kind == "parabolic":
        return square + 2.0 * beyond
    return square * (15 / 8 + square * (-10 / 8 + square * (3 / 8))) + beyond


def _factor(kind: str, modifier: Spec, alpha: Term) -> Term:
    up, down = math.log(modifier["data"]["hi"]), -math.log(modifier["data"]["lo"])
    if kind == "log_polynomial":
        even = even_part("polynomial", alpha, modifier.get("width", 1.0))
        return (0.5 * (up + down) * alpha + 0.5 * (up - down) * even).exp()
    rate = down + (up - down) * alpha.step()
    if kind == "exponential":
        return (alpha * rate).exp()
    inside, polynomial = _inside(alpha), Term.of(0.0)
    for coefficient in _coefficients(modifier)[::-1].tolist():
        polynomial = polynomial * inside + coefficient
    return polynomial * ((alpha - inside) * rate).exp()


def factors(kind: str, width: float, hi: Array, lo: Array, xp: Any, alpha: Any) -> Any:
    """The same for many normsys at once, on the arrays of the module ``xp``."""
    exponential = xp.exp(alpha * xp.where(alpha > 0.0, np.log(hi), -np.log(lo)))
    if kind == "exponential":
        return exponential
    polynomial = 0.0
    is_plain = kind == "polynomial"
    for own in (normsys_polynomial(hi, lo) if is_plain else log_polynomial(hi, lo, width)).T[::-1]:
        polynomial = polynomial * xp.clip(alpha, -width, width) + own
    inside = polynomial if is_plain else xp.exp(polynomial - 1.0)
    return xp.where(xp.abs(alpha) < width, inside, exponential)


def chained(sample: Spec, default: str) -> tuple[list[Spec], list[Spec]]:
    """The normsys that must be taken in turn, and the others, which are plain factors."""
    every = [modifier for modifier in sample["modifiers"] if modifier["type"] == "normsys"]
    adding = [i for i, own in enumerate(every) if own.get("interpolation") in ADDITIVE]
    end = max(adding, default=-1) + 1
    chain, others, has_floor = every[:end], list[Spec](), "normsys_floor" in sample
    for modifier in every[end:]:
        (chain if has_floor and can_turn_negative(modifier, default) else others).append(modifier)
    return chain, others


def normsys_factor(modifiers: Sequence[Spec], default: str, floor: float | None) -> Term:
    """From 1, each modifier in turn multiplies the factor or adds to it."""
    total = Term.of(1.0)
    for modifier in modifiers:
        kind, alpha = modifier.get("interpolation", default), Term.parameter(modifier["name"])
        if kind in ADDITIVE:
            hi, lo = modifier["data"]["hi"], modifier["data"]["lo"]
            total += 0.5 * (hi - lo) * alpha + (0.5 * (hi + lo) - 1.0) * even_part(kind, alpha)
        else:
            total *= _factor(kind, modifier, alpha)
    return total if floor is None else total.at_least(floor)
