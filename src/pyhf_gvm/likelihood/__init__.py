"""The numerical core: likelihoods on arrays, evaluated for a batch of points at once.

A likelihood (``core``) has three parts. A *response* maps parameters to expected values, a
``noise`` law compares those with observations, and ``constraints`` tie parameters to auxiliary
measurements, with the term of ``gvm``. The responses are:

- ``binned``: HistFactory, flattened into ``cells`` and their ``interpolation``. The compiled
  ``kernel`` evaluates it, or else numpy (``yields``, with the matrices of ``cell_maps``).
  Formulas enter as ``derived`` parameters; floors, fixed totals and added errors as ``shapes``.
  A ``simplified`` model leads the fits of toys that are run to a precision.
- ``gaussian``: measurements that systematics shift linearly.
- ``finite_differences``: any function, for users' own modifiers and curves.

``dependence`` tells in which parameters a response is not linear.
``matrices`` and ``bin_covariance`` hold the derivatives and invert them.
"""
