"""Measure pyhf-gvm beside its peers in one run, one thread each, and print Markdown tables.

    pip install -r benchmarks/requirements.txt
    python benchmarks/run.py DATA [SECTION...]

DATA holds workspaces/*.json.gz, grids/1Lbb, combinations/top_mass and formats/.
Every comparison checks that the answers agree before it gives a ratio. The last release is
installed from this clone, and rabbit from PyPI. Linux only, for the pinning to one core.
"""

import logging
import os
import sys
from importlib import import_module
from pathlib import Path

CORES = os.sched_getaffinity(0)
# Before any library starts its threads.
os.sched_setaffinity(0, {max(CORES)})
os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
)


def main(data, *wanted):
    import calibrated_grid
    import calibration
    import datacards
    import hs3
    import measurements
    import precision
    import release
    import roofit
    import rooworkspaces
    import scaling
    import toys
    import workspaces

    logging.disable(logging.ERROR)
    folder = Path(data) / "workspaces"
    paths, sbottom = sorted(folder.glob("*.json.gz")), folder / "atlas_sbottom_A.json.gz"
    stored = Path(data) / "formats" / "rooworkspaces"

    def on_all_cores():
        os.sched_setaffinity(0, CORES)
        toys.processes(sbottom)

    sections = {
        "cls": lambda: workspaces.cls(paths),
        "roofit": lambda: roofit.fits(paths),
        "calibrated": lambda: calibration.times(Path(data)),
        "release": lambda: release.no_slower(paths),
        "release-limits": lambda: calibration.limits(Path(data)),
        "release-significances": lambda: calibration.significances(Path(data)),
        "calibrated-process": lambda: calibration.beside_pyhf(Path(data)),
        "release-reports": lambda: calibration.reports(Path(data)),
        "calibrated-grid": lambda: calibrated_grid.beside_the_release(Path(data)),
        "measure": measurements.beside_minos,
        "region": measurements.calibrated_region,
        "precision": precision.beside_the_floor,
        "rabbit": precision.beside_rabbit,
        "combination": precision.large_combination,
        "formulas": precision.formulas,
        "hs3": hs3.published_size,
        "rooworkspace": lambda: rooworkspaces.beside_hs3(stored),
        "parametric-card": lambda: rooworkspaces.parametric_card(stored),
        "datacards": lambda: datacards.limits(Path(data) / "formats" / "datacards"),
        "datacard-scaling": datacards.scaling,
        "loading": lambda: workspaces.loading(paths),
        "process": lambda: workspaces.process(folder / "atlas_1Lbb.json.gz"),
        "toys": lambda: toys.rates(sbottom),
        "top-mass": lambda: import_module("top_mass").top_mass(
            Path(data) / "combinations/top_mass/LHC_comb.yaml"
        ),
        "scaling": scaling.scaling,
        "processes": on_all_cores,
    }
    if set(wanted) - set(sections):
        sys.exit(f"The sections are: {', '.join(sections)}")
    for name, section in sections.items():
        if name in wanted or not wanted:
            section()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
