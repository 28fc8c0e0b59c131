"""The numerical core: likelihoods on arrays, evaluated for a batch of points at once.

A likelihood (``core``) has three parts. A ``response`` maps parameters to expected values, a
``noise`` law compares those with observations, and ``constraints`` tie parameters to auxiliary
measurements, with the term of ``gvm``. The responses are:

- ``binned``: HistFactory, flattened into ``cells``, their ``shifts`` and their ``interpolation``.
  The compiled ``kernel`` evaluates it, or else numpy (``yields``, with ``cell_maps`` and
  ``slope_sums``). Formulas enter as ``derived`` parameters; floors, fixed totals and added errors
  as ``shapes`` and ``clipping``.
  A ``simplified`` model leads the fits of toys that are run to a precision.
- ``gaussian``: measurements that systematics shift linearly.
- ``finite_differences``: any function, for users' own modifiers and curves.

``matrices`` and ``bin_covariance`` hold the derivatives and invert them. All fits of a large model
share one ``factorisation``.

The search over minima asks three things: in which parameters a response is not linear
(``dependence``), how it changes as one parameter moves far (``excursions``, ``binned_excursions``),
and which parameters can scale up an uncertain sample (``multipliers``).
"""
