"""Results in, matplotlib figures out. Nothing is computed here, and pyplot's state is not used.

Where a function takes ``gaussian``, that is the same result without ε, drawn for comparison.
"""

from pyhf_gvm.plot.averages import average
from pyhf_gvm.plot.curves import coverage, limit, region, scan
from pyhf_gvm.plot.systematics import ranking, stress

__all__ = ["average", "coverage", "limit", "ranking", "region", "scan", "stress"]
