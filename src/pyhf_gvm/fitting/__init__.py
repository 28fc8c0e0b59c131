"""Minimisers. All take a batch of problems and report, row by row, which converged."""
