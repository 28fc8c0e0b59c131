"""From a likelihood to its lowest minimum.

- ``problem``: one experiment: its likelihood, data, bounds and names.
- ``profile``: its best fit, and its fits with some parameters fixed.
- ``masking``, ``stand_ins``: the same without some channels, or with predictions for their data.
- ``nonlinear``: the parameters in which its yields are not linear.
- ``notices``: the warnings that such fits deserve.
- ``batch``: the fits of many toys at once.

A fit takes three steps. Each works on a batch of fits, a ``task``, and reports row by row which
converged.

1. A start at which the data are impossible is moved into the ``allowed_region``; ``starts``
   does so for the initial values.
2. The ``descent`` goes downhill to a local minimum. It tries the compiled ``quasi_newton``, then
   ``newton``, then ``minuit``, each between any ``kinks``. A user's own modifier may have
   ``unknown_kinks``. ``large_models`` try their own minimiser first, with a ``preconditioner``.
3. The ``search`` looks for lower minima.
"""
