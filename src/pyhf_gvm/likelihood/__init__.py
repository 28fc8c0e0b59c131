"""The numerical core: likelihoods on arrays, evaluated for a batch of points at once.

A likelihood has three parts. A *response* maps parameters to expected values, a *noise* law
compares those with observations, and *constraints* tie parameters to auxiliary measurements.
Binned workspaces and Gaussian combinations differ only in the first two.
"""
