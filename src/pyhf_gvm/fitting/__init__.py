"""From a likelihood to its lowest minimum.

- ``problem``: one experiment: its likelihood, data, bounds and names.
- ``profile``: its best fit, and its fits with some parameters fixed.
- ``notices``: the warnings that such fits deserve.
- ``batch``: the fits of many toys at once.

Each fit first goes downhill to a local minimum (``descent``, which tries the compiled
``quasi_newton``, then ``newton``, then ``minuit``, each between any ``kinks``), and then looks for
lower ones (``search``). These work on a batch of fits, a ``task``, and report row by row which
converged.
"""
