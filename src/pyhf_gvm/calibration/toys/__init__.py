"""Calibration by toys. docs/statistics.md explains the methods, and ``tuning`` has their numbers.

``cls``, ``limits`` and ``intervals`` answer the user's questions. They rest on these layers:

- ``statistics`` says what is computed on each toy.
- ``running/`` draws and fits the toys in chunks, on the workers or from a checkpoint.
- ``tails/`` turns their statistics into probabilities with Monte Carlo errors.
- ``checks/`` spends the search over minima on a few toys, if the others have only local fits.
"""
