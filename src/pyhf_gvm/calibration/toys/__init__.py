"""Calibration by toys, in the order in which it runs.

1. ``ensembles`` cuts a set of toys into ``chunks`` with seeds of their own, for the workers.
2. ``resuming`` finds the chunks that a checkpoint holds already; ``version_1`` does so for the
   first format of checkpoints.
3. ``statistics`` draws the toys of one chunk, fits them, and returns their test statistics.
4. ``tail_estimates`` counts p-values and quantiles, with their Monte Carlo errors.
5. ``toy_cls`` makes CLs and limits of those, and ``construction`` makes intervals.
"""
