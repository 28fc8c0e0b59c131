"""Run one public function as a command."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import pyhf_gvm
from pyhf_gvm.cli.command import quiet
from pyhf_gvm.cli.inputs import Inputs, extract
from pyhf_gvm.cli.outputs import Outputs
from pyhf_gvm.cli.signal_grid import every_point
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.spec import files

log = logging.getLogger(__name__)


def prepare(options: dict[str, Any]) -> tuple[Inputs, Outputs]:
    """Take out the options that name files, and check the outputs before any work is done."""
    inputs, outputs = extract(Inputs, options), extract(Outputs, options)
    outputs.check(inputs.paths, options.get("checkpoint"))
    for name in ("backend", "optconf"):
        if options.pop(name, None):
            log.warning("--%s has no effect: pyhf-gvm fits with its own engine.", name)
    return inputs, outputs


def analyse(function: str, options: dict[str, Any], serial: bool = False) -> None:
    """The options that name no file are the function's own. A ``serial`` one takes no workers."""
    inputs, outputs = prepare(options)
    if outputs.plot and options.get("only") == "observed":
        raise InputError("The plot shows the expected limits too. Drop --only observed, or --plot.")
    if inputs.patchset and not inputs.name:
        every_point(function, inputs, outputs, options)
        return
    if serial:
        del options["jobs"], options["scheduler"]
    data, model = inputs.arguments(options["poi"], function not in ("fit", "goodness_of_fit"))
    with files.blaming(inputs.workspace):
        result = getattr(pyhf_gvm, function)(data=data, model=model, **options)
    outputs.show(result.to_dict())
    draw(function, result, inputs, outputs, options)


def draw(
    function: str, result: Any, inputs: Inputs, outputs: Outputs, options: dict[str, Any]
) -> None:
    """Write the plot, if one is wanted, with the Gaussian result beside ours where that helps."""
    if not outputs.plot:
        return
    results = [result]
    if result.epsilon and function in ("scan", "upper_limit", "region", "average"):
        without = replace(
            inputs, epsilon=(*inputs.epsilon, *(f"{name}=0" for name in result.epsilon))
        )
        asymptotic = options | {
            "calctype": "asymptotics",
            "correction": "none",
            "checkpoint": None,
            "precision": None,
        }
        try:
            with quiet():
                arguments = [
                    given for given in without.arguments(options["poi"]) if given is not None
                ]
                results.append(getattr(pyhf_gvm, function)(*arguments, **asymptotic))
        except GVMError as error:
            log.warning("The plot has no Gaussian result to compare with: %s", error)
    outputs.save(getattr(pyhf_gvm.plot, function.removeprefix("upper_"))(*results))
