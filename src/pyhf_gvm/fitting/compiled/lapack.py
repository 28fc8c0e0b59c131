"""Two routines of scipy's LAPACK and BLAS, callable from cached numba code.

They see our row-major arrays transposed, so their upper triangle is our lower one.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address

from pyhf_gvm.numerics.arrays import Array

# Sums may be reordered, so that loops vectorise; infinities and NaN keep their meaning.
jit: Any = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


def _external(library: str, name: str, arguments: int) -> Any:
    add_symbol(
        f"pyhf_gvm_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    )
    pointers = [numba.types.voidptr] * arguments
    return numba.types.ExternalFunction(f"pyhf_gvm_{name}", numba.types.void(*pointers))


_dsyrk, _dposv = _external("blas", "dsyrk", 10), _external("lapack", "dposv", 8)
_UPPER, _NO = np.frombuffer(b"U", np.uint8), np.frombuffer(b"N", np.uint8)


@jit
def add_gram(matrix: Array, rows: Array, sign: float) -> None:
    """matrix += sign × rowsᵀ rows, in the lower triangle."""
    size, count = np.full(1, len(matrix), np.int32), np.full(1, len(rows), np.int32)
    alpha, beta = np.full(1, sign), np.ones(1)
    _dsyrk(
        _UPPER.ctypes,
        _NO.ctypes,
        size.ctypes,
        count.ctypes,
        alpha.ctypes,
        rows.ctypes,
        size.ctypes,
        beta.ctypes,
        matrix.ctypes,
        size.ctypes,
    )


@jit
def cholesky_solve(matrix: Array, right: Array) -> bool:
    """Solve in place from the lower triangle, and tell whether it was positive definite."""
    size, one, status = (
        np.full(1, len(matrix), np.int32),
        np.ones(1, np.int32),
        np.zeros(1, np.int32),
    )
    _dposv(
        _UPPER.ctypes,
        size.ctypes,
        one.ctypes,
        matrix.ctypes,
        size.ctypes,
        right.ctypes,
        size.ctypes,
        status.ctypes,
    )
    return bool(status[0] == 0)
