"""The ``pyhf-gvm`` command: options and output only.

``pyhf.cli.cli.add_command(pyhf_gvm.cli.cli)`` mounts it as ``pyhf gvm``. The numerical modules
are imported inside the commands, so that ``--help`` answers at once.
"""

from __future__ import annotations

import click

from pyhf_gvm import __version__
from pyhf_gvm.cli import (
    average_command,
    editing_commands,
    inference_commands,
    measurement_commands,
    report_command,
    study_commands,
)
from pyhf_gvm.cli.command import Group
from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.extension import description

__all__ = ["cli", "main"]


def _version(context: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted:
        try:
            click.echo(f"pyhf-gvm, version {__version__}\nFits: {description()}")
        except InputError as error:
            raise click.UsageError(str(error)) from None
        context.exit()


def _cite(context: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted:
        from pyhf_gvm.results.papers import PAPERS

        click.echo(PAPERS)
        context.exit()


@click.group("gvm", cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version, and whether fits use the compiled kernel.",
)
@click.option(
    "--cite",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_cite,
    help="Print the papers to cite.",
)
def cli() -> None:
    """Errors on errors for binned likelihoods: the Gamma Variance Model.

    MODEL is a pyhf workspace, a RooWorkspace, an HS3 file, HistFactory XML, rabbit's HDF5 input or
    a Combine datacard. Further models are combined with it, and NAME=FILE names the channels of
    one.

    \b
    Example:
      pyhf-gvm cls workspace.json --epsilon 'JES*=0.3'
    """


for _command in (
    *inference_commands.COMMANDS,
    *measurement_commands.COMMANDS,
    average_command.average,
    *study_commands.COMMANDS,
    report_command.report,
    *editing_commands.COMMANDS,
):
    cli.add_command(_command)


def main() -> None:
    cli(prog_name="pyhf-gvm")
