"""The command that writes a report."""

from __future__ import annotations

import hashlib
import os
import shlex
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import prepare
from pyhf_gvm.cli.command import Failure
from pyhf_gvm.cli.inputs import Inputs
from pyhf_gvm.errors import listing, name_of, printable
from pyhf_gvm.formats.choices import labelled

_NO_PART_OF_THE_RESULT = ("output_file", "overwrite", "jobs", "scheduler", "checkpoint", "seed")
_FILES = ("workspace", "more_cards", "patch", "patchset", "epsilon_file")


def _without_folder(argument: str) -> str:
    label, path = labelled(argument)
    return f"{label}={os.path.basename(path)}" if label else os.path.basename(path)


def _words(value: Any) -> list[str]:
    """The texts that an option was parsed from."""
    if isinstance(value, dict):
        return [
            f"{name}={text}" if name else text
            for name, own in value.items()
            for text in _words(own)
        ]
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        return [",".join(map(str, value))]
    return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def _command_line(context: click.Context) -> str:
    """With the names of the files, but not their folders, which the readers will not have."""
    words = ["pyhf-gvm", "report"]
    for option in context.command.params:
        name = option.name or ""
        given = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        for text in (
            _words(context.params[name]) if given and name not in _NO_PART_OF_THE_RESULT else ()
        ):
            flag = [option.opts[-1]] if isinstance(option, click.Option) else []
            value = _without_folder(text) if name in _FILES else text
            words += flag + [value] * (not getattr(option, "is_flag", False))
    return shlex.join(words) + " --seed {seed} --output-file report.html"


def _digests(inputs: Inputs) -> dict[str, str]:
    """None for a blind analysis: with few counts to guess, a digest would give them away."""
    paths = [] if inputs.blinding else [path for path in inputs.all_paths if os.path.isfile(path)]
    found: dict[str, str] = {}
    for path in paths:
        with open(path, "rb") as stream:
            digest, name = hashlib.sha256(stream.read()).hexdigest(), os.path.basename(path)
        if found.setdefault(name, digest) != digest:  # in another folder
            found[os.path.join(*Path(path).parts[-2:])] = digest
    return found


@click.command()
@shared.workspace
@shared.output_file
@click.option(
    "--quantity",
    type=click.Choice(["limit", "significance", "interval", "measurement"]),
    help="The main result.  [default: a measurement, unless there is one signal strength; "
    "then a limit below 3 sigma, and an interval from 8 sigma]",
)
@click.option(
    "--threshold",
    type=float,
    help="What the conclusion depends on.  [default: 1; or 2, 3 or 5 sigma]",
)
@click.option(
    "--calctype",
    type=click.Choice(["auto", "asymptotics"]),
    default="auto",
    show_default=True,
    help="'asymptotics' gives a quick look, without toys.",
)
@click.option(
    "--precision",
    type=float,
    metavar="SIGMA",
    help="The error of the toys.  [default: 0.05; 0.1 for a large model's significance]",
)
@click.option("--seed", type=int, help="Fixes the toys.  [default: drawn, and reported]")
@click.option("--checkpoint", metavar="FILE", help="Keep finished toys in files named so.")
@shared.prediction
@shared.groups
@shared.control_regions
@shared.axes
@shared.look
@shared.clip_samples
@shared.fitting
@shared.workers
@click.pass_context
def report(context: click.Context, /, **options: Any) -> None:
    """One page for a review committee: the result, and how robust it is.

    \b
    Example:
      pyhf-gvm report workspace.json --calctype asymptotics --output-file report.html
    """
    from pyhf_gvm.reporting.assembly import Choices, Origin, page

    call = _command_line(context)
    own = {
        name: options.pop(name)
        for name in ("quantity", "threshold", "prediction", "groups", "control_regions", "axes")
    }
    inputs, outputs = prepare(options, has_figures=True)
    name = " ".join(map(_without_folder, (inputs.workspace, *inputs.more_cards)))
    name = name_of(name)
    origin = Origin(f"{name}, {inputs.name}" if inputs.name else name, call, _digests(inputs))
    made = page(inputs, Choices(**own, **outputs.look), options, origin)
    outputs.write(made.html)
    if outputs.output_file not in (None, "-"):
        click.echo(made.conclusion)
    if made.failures:
        reason = printable(next(iter(made.failures.values())))
        raise Failure(f"The report is written, but without {listing(made.failures)}: {reason}")
