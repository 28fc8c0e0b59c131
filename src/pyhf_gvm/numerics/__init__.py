"""Numerical tools that know no statistics.

- ``arrays``: array types, and records of arrays that share a batch axis.
- ``extension``: finds the compiled kernel.
- ``quantiles``: Poisson and gamma variates from normal ones.
- ``roots``: root finding where each value costs a fit.
- ``runtime``: BLAS threads and the floating-point state during a computation.
"""
