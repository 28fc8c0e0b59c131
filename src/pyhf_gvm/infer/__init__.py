"""Statistics, written once against a :class:`~pyhf_gvm.infer.problem.Problem`."""
