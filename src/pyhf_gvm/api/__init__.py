"""The public functions. Each takes pyhf's arguments in pyhf's order, then keywords.

A function checks its own keywords, has ``options`` turn the shared ones into a run, and hands
that to ``infer`` or ``studies``.

- ``inference``: fit, hypotest, upper_limit, significance, interval, goodness_of_fit, scan.
- ``studies``: stress, ranking, region, coverage.
- ``combining``: average, fit_epsilon.
- ``conversions``: ε in other terms.
- ``docstrings``: adds the shared keywords and the result's fields to each function's help.
"""
