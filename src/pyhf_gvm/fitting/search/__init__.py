"""The search over minima. It is ours; scripts/search_study.py measures how often it misses one.

The logarithmic term is concave past its inflection point, so the likelihood can have a minimum
for each source that is able to take the blame for a tension. A *one-sided* systematic, whose two
variations go the same way, has a minimum on either side even with a Gaussian constraint.

Starting from a local minimum, each round (``rounds``) takes these steps:

1. Choose the sources that could matter: those whose term can turn concave for less than the
   present deviance, and the one-sided ones. A source that is far out is also brought back, and
   the next steps are repeated from there, so that another can take its place.
2. Scan each source alone over its range (``source_scans``), with its exact effect on the
   expected values (``excursions``). A cheap bound rules out nearly every scan.
3. Predict the profile likelihood along the remaining scans (``predicted_profiles``), letting all
   other parameters respond linearly (``relaxation``). A predicted minimum beyond a barrier is a
   candidate (``candidates``).
4. Add the candidates that no linear response can foresee: a loosened group of parameters, and a
   sample scaled up several times (``multipliers``).
5. Fit from each candidate, first with the moved source held and then with it free.
6. If one ends lower, start the next round there.
"""

from pyhf_gvm.fitting.search.rounds import FULL, Effort, Minima, search

__all__ = ["FULL", "Effort", "Minima", "search"]
