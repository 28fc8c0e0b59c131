"""The ``pyhf-gvm`` command: options and output only.

``pyhf.cli.cli.add_command(pyhf_gvm.cli.cli)`` mounts it as ``pyhf gvm``. The numerical modules
are imported inside the commands, so that ``--help`` answers at once.
"""

from __future__ import annotations

import click

from pyhf_gvm import __version__
from pyhf_gvm.cli import average, inference
from pyhf_gvm.cli.command import Group

__all__ = ["cli", "main"]


@click.group("gvm", cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pyhf-gvm")
def cli() -> None:
    """Errors on errors for pyhf workspaces: the Gamma Variance Model, Bartlett-corrected.

    \b
    Example:
      pyhf-gvm cls workspace.json --epsilon 'JES*=0.3'
    """


for _command in (*inference.COMMANDS, average.average):
    cli.add_command(_command)


def main() -> None:
    cli(prog_name="pyhf-gvm")
