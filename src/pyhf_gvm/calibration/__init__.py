"""From a test statistic to a probability.

``run`` holds the method that the user chose, and the toys and warnings of one computation. The
methods are:

- ``bartlett``: divide the statistic by its mean, known to order ε², and compare it with χ².
- ``rstar``: the modified likelihood root r*.
- ``asymptotic_cls``: CLs from Asimov data, whose statistic ``asimov`` tabulates.
- ``toys``: the distribution of the statistic, simulated.

``few_events`` and ``doubts`` say when the analytic methods are not to be trusted.

They share ``generating_values``, from which toys and Asimov data are made; ``distributions``, for
tail probabilities; and ``confidence_sets``, which finds where a profile lies below a threshold.
"""
