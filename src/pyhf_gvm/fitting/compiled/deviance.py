"""The deviance of a binned model and its derivatives, as loops over one parameter vector.

The formulas are those of ``likelihood/yields.py`` and ``likelihood/constraints.py``.
Parameters are in the order of the layout: interpolated, per-bin and shared, then local.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.compiled.lapack import add_gram, jit
from pyhf_gvm.likelihood.noise import NO_EVENTS
from pyhf_gvm.likelihood.yields import ALMOST_ZERO
from pyhf_gvm.numerics.arrays import Array


class Model(NamedTuple):
    smooth: int
    shared: int
    samples: int
    nominal: Array
    bin: Array
    sample: Array
    factor_sample: Array
    factor_parameter: Array
    polynomial: Array  # (factors, 7); a normfactor has a constant term of 0
    logs: Array  # (factors, 2): ln hi and ln lo
    shift_cell: Array
    shift_parameter: Array
    shift_parts: Array
    gamma_slots: Array  # (cells, slots) of parameters, or -1
    local_bin: Array
    constrained: Array
    width: Array
    poisson: Array


class Data(NamedTuple):
    observed: Array
    aux: Array
    variance: Array
    tail: Array  # 2ε²


@jit
def _poisson(mean: float, count: float) -> float:
    if count > NO_EVENTS:
        excess = (mean - count) / count
        value = 2.0 * count * (excess - np.log1p(excess))
    elif count > 0.0 and mean > 0.0:
        value = max(2.0 * (mean - count + count * np.log(count / max(mean, 1e-300))), 0.0)
    else:
        value = 2.0 * mean
    return value if value >= 0.0 else np.inf


@jit
def _even(a: float) -> tuple[float, float, float]:
    """The even function of code 4p, and its two derivatives."""
    if abs(a) >= 1.0:
        return 8.0 * abs(a), 8.0 * np.sign(a), 0.0
    s = a * a
    return (
        s * (15.0 + s * (3.0 * s - 10.0)),
        a * (30.0 + s * (18.0 * s - 40.0)),
        30.0 + s * (90.0 * s - 120.0),
    )


@jit
def _forward(m: Model, x: Array, bins: int, zero: float) -> tuple[Array, Array, Array, Array]:
    """Polynomials, cell multipliers, cell and bin yields; ``zero`` replaces a factor of 0."""
    values, product, exponent = np.ones(len(m.logs)), np.ones(m.samples), np.zeros(m.samples)
    for f in range(len(values)):
        a, c = x[m.factor_parameter[f]], m.polynomial[f]
        if c[0] == 0.0 or abs(a) < 1.0:
            value = c[0] + a * (c[1] + a * (c[2] + a * (c[3] + a * (c[4] + a * (c[5] + a * c[6])))))
            values[f] = value if value != 0.0 else zero
            product[m.factor_sample[f]] *= values[f]
        else:
            exponent[m.factor_sample[f]] += a * m.logs[f, 0] if a > 0.0 else -a * m.logs[f, 1]
    product *= np.exp(exponent)
    even = np.array([_even(x[p])[0] for p in range(m.smooth)])
    cells, multiplier, expected = m.nominal.copy(), np.empty(len(m.nominal)), np.zeros(bins)
    for e in range(len(m.shift_cell)):
        p = m.shift_parameter[e]
        cells[m.shift_cell[e]] += m.shift_parts[0, e] * x[p] + m.shift_parts[1, e] * even[p]
    for cell in range(len(cells)):
        multiplier[cell] = product[m.sample[cell]]
        for p in m.gamma_slots[cell]:
            if p >= 0:
                multiplier[cell] *= x[p] if x[p] != 0.0 else zero
        cells[cell] *= multiplier[cell]
        expected[m.bin[cell]] += cells[cell]
    return values, multiplier, cells, expected


@jit
def _squared_pull(m: Model, data: Data, x: Array, i: int) -> float:
    value, rate = x[m.constrained[i]], 1.0 / m.width[i] ** 2
    if m.poisson[i]:
        return _poisson(value * rate, data.aux[i] * rate)
    return float((value - data.aux[i]) ** 2 * rate)


@jit
def deviance(m: Model, data: Data, x: Array) -> float:
    expected, total = _forward(m, x, len(data.observed), 0.0)[3], 0.0
    for b in range(len(expected)):
        total += _poisson(expected[b], data.observed[b])
    for i in range(len(m.constrained)):
        q, tail = _squared_pull(m, data, x, i) / data.variance[i], data.tail[i]
        total += (1.0 + 1.0 / tail) * np.log1p(tail * q) if tail > 1e-99 else q
    return total


@jit
def _log_slopes(m: Model, x: Array, values: Array, totals: Array, own: Array) -> Array:
    """∂ ln(factor) by sample. Adds to ``own`` what f″/f has beyond (f′/f)²."""
    slopes = np.zeros((m.samples, m.smooth))
    for f in range(len(values)):
        s, p, c = m.factor_sample[f], m.factor_parameter[f], m.polynomial[f]
        a = x[p]
        if c[0] == 0.0:
            slopes[s, p] = 1.0 / values[f]
        elif abs(a) < 1.0:
            first = c[1] + a * (
                2 * c[2] + a * (3 * c[3] + a * (4 * c[4] + a * (5 * c[5] + a * 6 * c[6])))
            )
            second = 2 * c[2] + a * (6 * c[3] + a * (12 * c[4] + a * (20 * c[5] + a * 30 * c[6])))
            slopes[s, p] = first / values[f]
            own[p] += totals[s] * (second / values[f] - slopes[s, p] ** 2)
        else:
            slopes[s, p] = m.logs[f, 0] if a > 0.0 else -m.logs[f, 1]
    return slopes


@jit
def _add_scaled(target: Array, scale: float, source: Array) -> None:
    for index in range(len(source)):
        target[index] += scale * source[index]


@jit
def _expand(
    m: Model, x: Array, forward: tuple[Array, ...], first: Array, own: Array
) -> tuple[Array, ...]:
    """The Jacobian (shared and local), and the second-order rows of all parameters."""
    values, multiplier, cells, expected = forward
    totals, inverse = np.zeros(m.samples), 1.0 / np.where(x == 0.0, ALMOST_ZERO, x)
    for cell in range(len(cells)):
        totals[m.sample[cell]] += first[m.bin[cell]] * cells[cell]
    slopes = _log_slopes(m, x, values, totals, own)
    jacobian, local = np.zeros((len(expected), m.shared)), np.zeros(len(x) - m.shared)
    rows, weighted = np.zeros((len(x), m.shared)), np.zeros((m.samples, m.smooth))
    evens = [_even(x[p]) for p in range(m.smooth)]
    for e in range(len(m.shift_cell)):
        cell, p = m.shift_cell[e], m.shift_parameter[e]
        b, even = m.bin[cell], m.shift_parts[1, e] * multiplier[cell]
        entry = m.shift_parts[0, e] * multiplier[cell] + even * evens[p][1]
        jacobian[b, p] += entry
        weighted[m.sample[cell], p] += first[b] * entry
        own[p] += first[b] * even * evens[p][2]
        for slot in range(m.gamma_slots.shape[1]):
            g = m.gamma_slots[cell, slot]
            if g >= 0:
                rows[g, p] += first[b] * entry * inverse[g]
    for cell in range(len(cells)):
        b = m.bin[cell]
        _add_scaled(jacobian[b], cells[cell], slopes[m.sample[cell]])
        for g in m.gamma_slots[cell]:
            if g >= 0:
                entry = cells[cell] * inverse[g]
                if g < m.shared:
                    jacobian[b, g] += entry
                else:
                    local[g - m.shared] += entry
                _add_scaled(rows[g], first[b] * entry, slopes[m.sample[cell]])
                for other in m.gamma_slots[cell]:
                    if 0 <= other < g:
                        rows[g, other] += first[b] * entry * inverse[other]
    for s in range(m.samples):
        _add_scaled(weighted[s], 0.5 * totals[s], slopes[s])
    for f in range(len(values)):
        s, p = m.factor_sample[f], m.factor_parameter[f]
        _add_scaled(rows[p], slopes[s, p], weighted[s])
        if m.polynomial[f, 0] == 0.0:
            rows[p, p] = 0.0
    for p in range(m.smooth):
        for other in range(p + 1):
            rows[p, other] += rows[other, p]
    return jacobian, local, rows


@jit
def derivatives(m: Model, data: Data, x: Array) -> tuple[Array, Array, Array, Array]:
    """The gradient; the Hessian's lower triangle as (parameters, shared); a diagonal to add to
    it, which is all of the local block; and the stiffness."""
    forward, own = _forward(m, x, len(data.observed), ALMOST_ZERO), np.zeros(len(x))
    inverse = 1.0 / np.where(data.observed > NO_EVENTS, forward[3], np.inf)
    first, root = 2.0 - 2.0 * data.observed * inverse, np.sqrt(2.0 * data.observed) * inverse
    jacobian, local, rows = _expand(m, x, forward, first, own)
    gradient, measured = np.zeros(len(x)), np.zeros(len(x))
    for b in range(len(first)):
        for p in range(m.shared):
            gradient[p] += first[b] * jacobian[b, p]
            jacobian[b, p] *= root[b]
            measured[p] += jacobian[b, p] ** 2
    for number, b in enumerate(m.local_bin):
        p, entry = m.shared + number, local[number] * root[b]
        gradient[p], measured[p], own[p] = first[b] * local[number], entry**2, entry**2
        _add_scaled(rows[p], entry, jacobian[b])
    add_gram(rows[: m.shared], jacobian, 1.0)

    stiffness = 1.0 / (x**2 + 1.0 / np.where(measured > 1e-70, measured, 1.0))
    for i, p in enumerate(m.constrained):
        tail, rate = data.tail[i], 1.0 / m.width[i] ** 2
        weight = (1.0 + tail) / (data.variance[i] + tail * _squared_pull(m, data, x, i))
        slope, bend = 2.0 * rate * (x[p] - data.aux[i]), 2.0 * rate
        if m.poisson[i]:
            reciprocal = 1.0 / x[p] if data.aux[i] * rate > NO_EVENTS else 0.0
            slope, bend = (
                bend * (1.0 - data.aux[i] * reciprocal),
                bend * data.aux[i] * reciprocal**2,
            )
        gradient[p] += slope * weight
        own[p] += bend * weight - tail / (1.0 + tail) * (slope * weight) ** 2
        stiffness[p] = 2.0 * rate * weight
    return gradient, rows, own, stiffness
