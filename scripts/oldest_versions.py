"""Run the tests on the oldest version of each dependency that pyproject.toml allows.

    python3.10 scripts/oldest_versions.py [arguments for pytest]

Start it with the oldest Python that is allowed. It makes a virtual environment in which every
lower bound is an exact version, those of the build too. It builds the manual there, and exits with
the status of the tests.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest_versions():
    text = (ROOT / "pyproject.toml").read_text("utf-8")
    bounds = re.findall(r'"([\w-]+)(\[\w+\])?>=([\d.]+)"', text)
    return {name: f"{name}{extra}=={version}" for name, extra, version in bounds}


def main(arguments):
    pins = oldest_versions()
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder) / "bin" / "python")
        install = [python, "-m", "pip", "install", "--quiet"]
        subprocess.run([*install, "--upgrade", "pip"], check=True)
        subprocess.run([*install, *pins.values(), "cmake", "ninja"], check=True)
        subprocess.run([*install, "--no-build-isolation", "--no-deps", "-e", ROOT], check=True)
        print(f"Python {sys.version.split()[0]},", ", ".join(sorted(pins.values())), flush=True)
        version = subprocess.check_output([python, "-m", "pyhf_gvm", "--version"], text=True)
        if "compiled kernel" not in version:
            return "The kernel was not built."
        site = ["sphinx", "-W", "-q", ROOT / "docs", Path(folder) / "site"]
        subprocess.run([python, "-m", *site], check=True)
        return subprocess.run(
            [python, "-m", "pytest", "-q", "-m", "", *arguments], cwd=ROOT
        ).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
