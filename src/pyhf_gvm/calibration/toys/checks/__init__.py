"""Spot checks: the search over minima, spent on the toys that could change the answer.

The search is most of a toy's cost, and moves one toy in a hundred. So every toy gets only a local
fit, and a few are checked with the search. Each is picked with a known probability π, and what its
check changes is added, divided by π. That has no bias (Horvitz and Thompson, J. Am. Stat. Assoc. 47
(1952) 663), whatever was wrong with the local fit. The scheme is ours.

``choosing`` sets the probabilities, ``exact_quantiles`` finds the threshold of a band, and
``spot_checks`` runs both on the toys of a pool.
"""
