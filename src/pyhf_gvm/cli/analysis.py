"""Run one public function as a command."""

from __future__ import annotations

import logging
from typing import Any

import pyhf_gvm
from pyhf_gvm.cli.inputs import Inputs, extract
from pyhf_gvm.cli.outputs import Outputs
from pyhf_gvm.spec import files

log = logging.getLogger(__name__)


def analyse(function: str, options: dict[str, Any]) -> None:
    """The options that name no file are the function's own."""
    inputs, outputs = extract(Inputs, options), extract(Outputs, options)
    outputs.check([*inputs.paths, options.get("checkpoint") or "-"])
    for name in ("backend", "optconf"):
        if options.pop(name, None):
            log.warning("--%s has no effect: pyhf-gvm fits with its own engine.", name)
    data, model = inputs.model(options["poi"])
    with files.blaming(inputs.workspace):
        result = getattr(pyhf_gvm, function)(data=data, model=model, **options)
    outputs.write_json(result.to_dict())
