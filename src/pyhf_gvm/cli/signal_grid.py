"""Run one function on every signal point of a patchset."""

from __future__ import annotations

import gc
import logging
import secrets
from dataclasses import replace
from typing import Any

import pyhf_gvm
from pyhf_gvm.cli.command import Failure, quiet
from pyhf_gvm.cli.inputs import Inputs
from pyhf_gvm.cli.outputs import Outputs
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.numerics.extension import reminding_of_the_kernel

log = logging.getLogger(__name__)


def _point(shared: tuple[Inputs, str, dict[str, Any]], name: str) -> dict[str, Any]:
    inputs, function, options = shared
    if options.get("checkpoint"):
        options = options | {"checkpoint": f"{options['checkpoint']}.{name}"}
    try:
        with quiet():
            data, model = replace(inputs, name=name).arguments(options["poi"])
            return {
                "result": getattr(pyhf_gvm, function)(data=data, model=model, **options).to_dict()
            }
    except GVMError as error:
        return {"error": str(error), "status": 2 if isinstance(error, InputError) else 1}
    except Exception as error:  # whatever goes wrong with one point, the others finish
        return {"error": f"internal error ({type(error).__name__}: {error})", "status": 1}


def every_point(function: str, inputs: Inputs, outputs: Outputs, options: dict[str, Any]) -> None:
    """The workers take one point each, so that toys within a point run in series."""
    from pyhf_gvm.api.options import parallelism
    from pyhf_gvm.parallel.workers import Workers, progress

    if outputs.plot:
        raise InputError("--plot draws one signal point. Choose it with --name.")
    patchset = inputs.load_all()
    gc.freeze()  # or every collection would walk through the whole patchset
    where = parallelism(options)
    options = {key: value for key, value in options.items() if key not in ("jobs", "scheduler")}
    if "seed" in options and options["seed"] is None and not options["checkpoint"]:
        options["seed"] = secrets.randbelow(2**32)
    points = {patch.name: {"name": patch.name, "values": list(patch.values)} for patch in patchset}
    with (
        reminding_of_the_kernel(),
        Workers((inputs, function, options), where) as workers,
        progress(len(points), "point") as bar,
    ):
        for name, outcome in workers.map(_point, list(points)):
            points[name] |= outcome
            bar.update()

    statuses = [point.pop("status", 0) for point in points.values()]
    for name, point in points.items():
        for warning in point.get("result", {}).get("warnings", []):
            log.warning("%s: %s: %s", name, warning["code"], warning["message"])
        if "error" in point:
            log.warning("%s: failed: %s", name, point["error"])
    outputs.show({"labels": patchset.labels, "points": list(points.values())})
    if any(statuses):
        failed = sum(map(bool, statuses))
        raise Failure(f"{failed} of {len(points)} signal points failed.", min(statuses) or 1)
