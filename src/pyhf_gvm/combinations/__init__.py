"""Averages and curve fits of Gaussian measurements, as problems for the same inference layer."""
