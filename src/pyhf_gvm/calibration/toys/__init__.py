"""Calibration by toys, in the order in which it runs.

1. ``supply`` cuts a set of toys into ``chunks`` with seeds of their own, for the workers.
2. ``resuming`` finds the chunks that a checkpoint holds already; ``version_1`` does so for the
   first format of checkpoints.
3. ``statistics`` draws the toys of one chunk, fits them, and returns their test statistics. For a
   p-value too small for plain toys, a chunk is one replica of a simulation by ``subsets``.
4. ``ensembles`` holds the toys of one hypothesis. With a precision, it adds chunks until that is
   met. ``tail_estimates`` counts p-values and quantiles, with their Monte Carlo errors.
5. ``toy_cls`` makes CLs and limits of those. ``construction`` makes intervals, with
   ``discrete_ends`` where there are few events.

With a precision, two things save most of that work.

- Every toy is fitted quickly, and ``spot_checks`` spends the search over minima on a few.
  ``anchoring`` finds the exact value of a quantile. ``sparing`` does both for one hypothesis.
- One ``pool`` is weighted to every signal strength. ``ladder`` gives its statistics there,
  ``pooled_cls`` takes ``readings`` of CLs off it, ``precise_cls`` grows and checks it, and
  ``pooled_test`` or ``pooled_limits``, on its ``lattice``, say where. ``leaning`` aims toys at a
  small tail.
"""
