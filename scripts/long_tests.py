"""Run the tests marked ``long``, which the README's command leaves out. .ci/run calls this too.

    python scripts/long_tests.py [arguments for pytest]

They are the studies with thousands of toys, the dense scans, the sweeps over generated inputs, the
killed workers, and the published models without the kernel.
"""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    line = [sys.executable, "-m", "pytest", "-q", "-m", "long", *sys.argv[1:]]
    sys.exit(subprocess.run(line, cwd=Path(__file__).resolve().parents[1]).returncode)
