"""From a test statistic to a probability.

``methods`` has one class for each way to do that. They rest on these modules:

- ``bartlett`` divides the statistic by its mean, which is known to order ε².
- ``rstar`` gives the modified likelihood root r*.
- ``asymptotic_cls`` gives CLs from Asimov data, whose statistic ``asimov`` tabulates.
- ``toys`` simulates the distribution of the statistic, from its ``generating_values``.
- ``confidence_sets`` finds where a profile lies below a threshold.

``few_events``, ``even_parts`` and ``doubts`` say when the analytic methods are not to be trusted.
"""
