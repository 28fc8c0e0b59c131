"""The search over minima. It is ours; scripts/search_study.py measures how often it misses one.

The logarithmic term is concave past its inflection point, so the likelihood can have a minimum
for each source that is able to take the blame for a tension. A *one-sided* systematic, whose two
variations go the same way, has a minimum on either side even with a Gaussian constraint.

Yields that are not linear in the free parameters can have several minima too, which are found from
``many_starts``. ``lowest`` joins the two searches.

In the search over sources, each round (``rounds``) goes from a local minimum by these steps:

1. Choose the sources that could matter: those whose term can turn concave for less than the
   present deviance, and the one-sided ones.
2. Make further points to look from (``moves``): with each source that is far out brought back, so
   that another can take its place, and with a sample scaled up (``raising``).
3. From each point, scan every source alone over its range (``source_scans``), and ask the model
   for the effect on the expected values. A cheap bound rules out most scans. Along the
   others the profile is predicted, with all other parameters responding linearly (``relaxation``).
4. Steer a source to each predicted minimum (``moves``). A group has no single direction to scan,
   so it is loosened instead. A clipped model is also fitted without its clipping, and one with
   added MC errors with another of its free normalisations switched off. For a confidence set,
   each one-sided systematic is also tried on either side.
5. Fit from where steps 2 and 4 ended, with the true constraints.
6. If one of those fits ends lower, start the next round there.

``brute_force`` tries every source without predicting, to confirm a few fits that matter most.
"""

from pyhf_gvm.fitting.search.lowest import has_a_neighbour, search
from pyhf_gvm.fitting.search.rounds import FAR_TAIL, FULL, Effort, Minima, is_near

__all__ = ["FAR_TAIL", "FULL", "Effort", "Minima", "has_a_neighbour", "is_near", "search"]
