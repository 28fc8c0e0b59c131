"""Many answers at once.

- ``stress``: an answer of ``infer`` as ε rises. ``variations`` builds the problem for each ε,
  ``stress_points`` answers it, and ``stress_calibration`` chooses the curves that get toys.
- ``ranking``: the interval and the impact of every nuisance parameter.
- ``breakdown``: the uncertainty of the parameter of interest, by groups of sources.
- ``prediction``: the yields before and after the fit.
- ``signal_grid``: the results of many signal points together, with their ``contours``.
- ``region``: confidence regions for two parameters, with their ``outlines``.
- ``coverage``: how often each method's interval contains the true value.
- ``common_epsilon``: one ε, fitted to the data.
"""
