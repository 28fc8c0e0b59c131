"""What counts as a value of ε, and as a correlation matrix."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array

LARGEST_EPSILON = 2.0
# The three grades of Cowan's 2026 lecture.
WORDS = {"good": 0.0, "bad": 0.3, "ugly": 0.6}

Epsilon = float | list[float]


def check_epsilon(value: Any, place: str) -> float:
    """One ε, as a float from 0 to 2."""
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        found = "a list" if isinstance(value, list) else repr(value)[:60]
        raise InputError(f"{place}: epsilon must be one number such as 0.3, not {found}.")
    if value < 0:
        raise InputError(f"{place}: epsilon is {value}, but cannot be negative. Use 0 to 2.")
    if not value <= LARGEST_EPSILON:
        raise InputError(
            f"{place}: epsilon is {value}, but runs from 0 to 2. It is a fraction: 0.3 means 30%."
        )
    return float(value)


def parse_epsilon(value: Any, place: str) -> float:
    """A number, a percentage, or one of the words good, bad and ugly.

    >>> [parse_epsilon(text, "a rule") for text in ("0.25", "30%", "ugly")]
    [0.25, 0.3, 0.6]
    """
    if isinstance(value, str):
        text = value.strip().lower()
        try:
            number = float(text.removesuffix("%").replace("_", "?"))
            value = number / 100.0 if text.endswith("%") else number
        except ValueError:
            if text not in WORDS:
                raise InputError(
                    f"{place}: '{value}' is not a value of epsilon. Give a number (0.3), "
                    "a percentage (30%), or good, bad or ugly."
                ) from None
            value = WORDS[text]
    return check_epsilon(value, place)


def check_matrix(rows: Any, size: int, place: str, slack: Any = 0.0) -> Array:
    """A finite matrix of the given size, made symmetric if it is so to within ``slack``."""
    try:
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"{place}: the matrix must have {size} rows of {size} finite numbers.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    uneven = np.argwhere(np.abs(matrix - matrix.T) > 1e-9 * scale + slack)
    if len(uneven):
        row, column = uneven[0]
        raise InputError(
            f"{place}: the matrix is not symmetric: row {row + 1}, column {column + 1} is "
            f"{matrix[row, column]:g} but its mirror is {matrix[column, row]:g}. Make them equal."
        )
    return 0.5 * (matrix + matrix.T)


def check_correlation(rows: Any, size: int, place: str, slack: Any = 0.0) -> Array:
    """A symmetric matrix with a unit diagonal and entries within ±1."""
    matrix, given = check_matrix(rows, size, place, slack), np.array(rows, dtype=float)
    wrong = (np.abs(given) > 1.0 + 1e-9) | np.diag(np.abs(np.diag(given) - 1.0) > 1e-9)
    for row, column in np.argwhere(wrong):
        raise InputError(
            f"{place}: row {row + 1}, column {column + 1} of the correlation matrix is "
            f"{given[row, column]:g}. Entries must lie within ±1, with 1 on the diagonal."
        )
    np.fill_diagonal(matrix, 1.0)
    return matrix
