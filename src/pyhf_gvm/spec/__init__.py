"""Input at the edge: reading files, validating specifications, and ε rules. No numerics."""
