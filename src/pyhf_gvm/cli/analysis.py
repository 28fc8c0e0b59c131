"""Run one public function as a command."""

from __future__ import annotations

import logging
from typing import Any

import pyhf_gvm
from pyhf_gvm.cli.inputs import Inputs, extract
from pyhf_gvm.cli.outputs import Outputs
from pyhf_gvm.spec import files

log = logging.getLogger(__name__)


def prepare(options: dict[str, Any]) -> tuple[Inputs, Outputs]:
    """Take out the options that name files, and check the outputs before any work is done."""
    inputs, outputs = extract(Inputs, options), extract(Outputs, options)
    outputs.check([*inputs.paths, options.get("checkpoint") or "-"])
    for name in ("backend", "optconf"):
        if options.pop(name, None):
            log.warning("--%s has no effect: pyhf-gvm fits with its own engine.", name)
    return inputs, outputs


def analyse(function: str, options: dict[str, Any]) -> None:
    """The options that name no file are the function's own."""
    inputs, outputs = prepare(options)
    data, model = inputs.arguments(options["poi"])
    with files.blaming(inputs.workspace):
        result = getattr(pyhf_gvm, function)(data=data, model=model, **options)
    outputs.show(result)
