"""The public functions. Each takes pyhf's arguments in pyhf's order, then keywords.

A function checks its own keywords (``checks``). The shared ones (``options``) become a problem in
``problems`` and a run in ``runs``, which it hands to ``infer`` or ``studies``.

- ``inference``: fit, hypotest, upper_limit, significance, interval, goodness_of_fit, scan.
- ``studies``: stress, ranking, region, coverage.
- ``predictions``: breakdown, yields.
- ``grids``: signal_grid, which makes a model for each point from one of the ``subjects``.
- ``combining``: average, fit_epsilon.
- ``conversions``: ε in other terms.
- ``docstrings``: adds the shared keywords and the result's fields to each function's help.
"""
