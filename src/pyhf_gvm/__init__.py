"""Errors on errors for pyhf: the Gamma Variance Model, with Bartlett-corrected inference."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyhf_gvm import pickles

if TYPE_CHECKING:
    from pyhf_gvm.api.combining import average as average
    from pyhf_gvm.api.combining import fit_epsilon as fit_epsilon
    from pyhf_gvm.api.conversions import epsilon_from_relative_error as epsilon_from_relative_error
    from pyhf_gvm.api.conversions import epsilon_from_sample_size as epsilon_from_sample_size
    from pyhf_gvm.api.conversions import relative_error as relative_error
    from pyhf_gvm.api.conversions import sample_size as sample_size
    from pyhf_gvm.api.grids import signal_grid as signal_grid
    from pyhf_gvm.api.inference import fit as fit
    from pyhf_gvm.api.inference import goodness_of_fit as goodness_of_fit
    from pyhf_gvm.api.inference import hypotest as hypotest
    from pyhf_gvm.api.inference import interval as interval
    from pyhf_gvm.api.inference import scan as scan
    from pyhf_gvm.api.inference import significance as significance
    from pyhf_gvm.api.inference import upper_limit as upper_limit
    from pyhf_gvm.api.measuring import compatibility as compatibility
    from pyhf_gvm.api.measuring import measure as measure
    from pyhf_gvm.api.predictions import breakdown as breakdown
    from pyhf_gvm.api.predictions import yields as yields
    from pyhf_gvm.api.studies import coverage as coverage
    from pyhf_gvm.api.studies import ranking as ranking
    from pyhf_gvm.api.studies import region as region
    from pyhf_gvm.api.studies import stress as stress
    from pyhf_gvm.combinations.combination import Combination as Combination
    from pyhf_gvm.errors import FitError as FitError
    from pyhf_gvm.errors import GVMError as GVMError
    from pyhf_gvm.errors import InputError as InputError
    from pyhf_gvm.plugin.model import Model as Model
    from pyhf_gvm.plugin.optimizer import newton_optimizer as newton_optimizer
    from pyhf_gvm.plugin.patchset import PatchSet as PatchSet
    from pyhf_gvm.plugin.workspace import Workspace as Workspace
    from pyhf_gvm.reporting.assembly import report as report

__version__ = "0.3.0"

pickles.stand_in_for_moved_modules()

# Imported on first use, so that --help and worker processes do not wait for pyhf.
_PUBLIC = {
    "api.combining": ["average", "fit_epsilon"],
    "api.inference": [
        "fit",
        "goodness_of_fit",
        "hypotest",
        "interval",
        "scan",
        "significance",
        "upper_limit",
    ],
    "api.grids": ["signal_grid"],
    "api.measuring": ["compatibility", "measure"],
    "api.predictions": ["breakdown", "yields"],
    "reporting.assembly": ["report"],
    "api.studies": ["coverage", "ranking", "region", "stress"],
    "combinations.combination": ["Combination"],
    "api.conversions": [
        "epsilon_from_relative_error",
        "epsilon_from_sample_size",
        "relative_error",
        "sample_size",
    ],
    "errors": ["FitError", "GVMError", "InputError"],
    "plugin.model": ["Model"],
    "plugin.optimizer": ["newton_optimizer"],
    "plugin.patchset": ["PatchSet"],
    "plugin.workspace": ["Workspace"],
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("pyhf_gvm.plot")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pyhf_gvm' has no attribute '{name}'")
    return getattr(import_module(f"pyhf_gvm.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
