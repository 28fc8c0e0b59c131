"""Numerical tools that know no statistics.

- ``arrays``: array types, and records of arrays that share a batch axis.
- ``dense``: products of large matrices, by BLAS.
- ``extension``: finds the compiled kernel.
- ``progress``: the bars that long work shows.
- ``quantiles``: Poisson and gamma variates from normal ones.
- ``roots``: root finding where each value costs a fit.
- ``runtime``: BLAS threads and the floating-point state during a computation.
- ``terms``: the terms of formulas, with their derivatives.
"""
