"""Results in, matplotlib figures out. Nothing is computed here, and pyplot's state is not used.

Where a function takes ``gaussian``, that is the same result without ε, drawn for comparison. Each
takes ``labels`` and ``style`` (``look``).
"""

from pyhf_gvm.plot.averages import average
from pyhf_gvm.plot.curves import coverage, limit, region, scan
from pyhf_gvm.plot.fits import breakdown, correlations, fit
from pyhf_gvm.plot.planes import signal_grid
from pyhf_gvm.plot.spectra import compatibility, measurement
from pyhf_gvm.plot.stacks import yields
from pyhf_gvm.plot.systematics import ranking, stress

__all__ = [
    "average",
    "breakdown",
    "compatibility",
    "correlations",
    "coverage",
    "fit",
    "limit",
    "measurement",
    "ranking",
    "region",
    "scan",
    "signal_grid",
    "stress",
    "yields",
]
