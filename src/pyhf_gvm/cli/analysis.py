"""Run one public function as a command."""

from __future__ import annotations

import gc
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pyhf_gvm
from pyhf_gvm.cli.command import Failure
from pyhf_gvm.cli.inputs import Inputs, extract
from pyhf_gvm.cli.outputs import Outputs
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.errors import GVMError, InputError, blaming

log = logging.getLogger(__name__)

# The figures that show the result without ε too.
_COMPARED = ("scan", "limit", "region", "average", "signal_grid", "measurement", "compatibility")


def prepare(options: dict[str, Any], has_figures: bool = False) -> tuple[Inputs, Outputs]:
    """Take out the options that name files, and check the outputs before any work is done."""
    poi = {"poi": options["poi"]} if "poi" in options else {}  # the functions need it as well
    options["blinding"] = Blinding.of(options["asimov"], options["blind"], options["mask"])
    inputs, outputs = extract(Inputs, options), extract(Outputs, options)
    options |= poi
    if (outputs.label or outputs.style) and not (outputs.plot or has_figures):
        raise InputError("--label and --style are for a figure. Give --plot FILE too.")
    outputs.check(inputs.paths, options.get("checkpoint"))
    if outputs.output_file and os.path.isfile(outputs.output_file):
        outputs.check(inputs.all_paths, options.get("checkpoint"))
    for name in ("backend", "optconf"):
        if options.pop(name, None):
            log.warning("--%s has no effect: pyhf-gvm fits with its own engine.", name)
    return inputs, outputs


def analyse(name: str, options: dict[str, Any], figure: str = "", **drawing: Any) -> None:
    """The options that name no file are the function's own. ``drawing`` are the figure's."""
    inputs, outputs = prepare(options)
    inputs = replace(inputs, needs_poi=name not in ("fit", "goodness_of_fit", "yields"))
    if inputs.is_grid:
        _analyse_the_grid(name, inputs, outputs, options)
        return
    if options.pop("axes", None):
        raise InputError("--axes is for the contours of a whole --patchset. Drop it.")
    if outputs.plot and name == "hypotest":
        raise InputError("'cls' draws a whole --patchset. For CLs against the signal, use 'limit'.")
    if outputs.plot and options.get("only") == "observed":
        raise InputError("The plot shows the expected limits too. Drop --only observed, or --plot.")
    if name in ("fit", "breakdown", "yields"):  # one fit needs no workers
        del options["jobs"], options["scheduler"]
    data, model = inputs.arguments()

    def answer(options: dict[str, Any]) -> Any:
        return getattr(pyhf_gvm, name)(data=data, model=model, **options)

    with blaming(inputs.workspace):
        result = answer(options)
    outputs.show(result.to_dict())
    draw(figure or name, result, outputs, lambda plain: answer(options | plain), **drawing)


def _analyse_the_grid(name: str, inputs: Inputs, outputs: Outputs, options: dict[str, Any]) -> None:
    from pyhf_gvm.api.grids import over_grid

    if outputs.plot and name not in ("hypotest", "upper_limit"):
        raise InputError("--plot draws one signal point. Choose it with --name.")
    if outputs.form == "hepdata":
        raise InputError("--format hepdata writes one measurement. Choose its point with --name.")
    inputs.signal_points()
    gc.freeze()  # or every collection would walk through the whole patchset
    analysed = partial(over_grid, inputs, getattr(pyhf_gvm, name), axes=options.pop("axes", None))
    grid = analysed(options)
    outputs.show(grid.to_dict())
    statuses = [point.status for point in grid.points]
    if not all(statuses):
        draw("signal_grid", grid, outputs, lambda plain: analysed(options | plain))
    if any(statuses):
        failed = sum(map(bool, statuses))
        raise Failure(f"{failed} of {len(statuses)} signal points failed.", min(statuses) or 1)


def draw(
    figure: str, result: Any, outputs: Outputs, again: Callable[[dict[str, Any]], Any], **own: Any
) -> None:
    """Write the plot, if one is wanted. ``again`` repeats the analysis with other options."""
    if not outputs.plot:
        return
    from pyhf_gvm.api.runs import quiet

    results = [result]
    if result.epsilon and figure in _COMPARED:
        plain = {"calctype": "asymptotics", "correction": "none", "gaussian": True}
        no_impacts = {"impacts": None} if figure == "measurement" else {}
        try:
            with quiet():
                results.append(again(plain | {"checkpoint": None, "precision": None} | no_impacts))
        except GVMError as error:
            log.warning("The plot has no Gaussian result to compare with: %s", error)
    outputs.save(getattr(pyhf_gvm.plot, figure)(*results, **own, **outputs.look))
