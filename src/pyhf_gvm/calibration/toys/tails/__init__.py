"""Three estimators of a tail probability.

- ``counting`` counts plain toys.
- ``subsets`` reaches a small tail by Markov chains. ``ensembles`` chooses between these two.
- A ``pool`` is ``weighted`` to any signal strength, at which ``profiles`` gives its statistics.
  ``importance_sampling`` adds toys to it in a small tail.
"""
