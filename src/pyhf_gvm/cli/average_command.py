"""The command that combines measurements."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

import pyhf_gvm
from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import draw, prepare
from pyhf_gvm.errors import blaming


@click.command()
@click.argument("workspace", metavar="[FILE]", default="-")
@shared.epsilon
@shared.correlation
@shared.blinding
@shared.confidence_level(0.6827)
@click.option(
    "--fit-epsilon",
    is_flag=True,
    help="Fit one epsilon common to the sources, and average with it.",
)
@click.option("--sources", multiple=True, metavar="PATTERN", help="With --fit-epsilon: only these.")
@shared.parameter
@shared.fitting
@shared.calibration
@shared.output
@shared.workers
@shared.plot
def average(fit_epsilon: bool, sources: tuple[str, ...], **options: Any) -> None:
    """Average of measurements, with its interval and goodness of fit.

    FILE is a table of values and their errors (CSV, aligned text, Markdown, Excel or HEPData),
    our JSON or YAML, or the YAML of the GVM-Combinations toolkit. 'inspect' shows how it is read.

    \b
    Example:
      pyhf-gvm average measurements.csv --epsilon '*=0.2'
    """
    if sources and not fit_epsilon:
        raise click.UsageError("--sources selects the sources of --fit-epsilon. Give that too.")
    inputs, outputs = prepare(options)
    combination, common = inputs.combination(), None
    with blaming(inputs.workspace):
        if fit_epsilon:
            fitting = {
                key: options[key]
                for key in ("derive", "fix", "bounds", "optimizer", "asimov", "blind", "mask")
            }
            common = pyhf_gvm.fit_epsilon(
                combination, sources=sources or "*", cl=options["cl"], **fitting
            )
            combination = combination.with_epsilon(dict.fromkeys(common.sources, common.best_fit))
        result = pyhf_gvm.average(combination, **options)
    outputs.show(replace(result, common_epsilon=common).to_dict())
    draw("average", result, outputs, lambda plain: pyhf_gvm.average(combination, **options | plain))
