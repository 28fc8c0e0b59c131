"""The commands for measurements of several quantities."""

from __future__ import annotations

from typing import Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import analyse


@click.command()
@shared.confidence_level(0.6827)
@shared.groups
@shared.prediction
@shared.impacts
@click.option("--correlations", is_flag=True, help="--plot draws their matrix, not the values.")
@shared.measured
@shared.plot
def measure(correlations: bool, **options: Any) -> None:
    """All parameters of interest and derived quantities, with their covariance.

    \b
    Example:
      pyhf-gvm measure examples/unfolding.json --poi 'mu*' --derive 'ratio=mu4/mu1' --format table
    """
    analyse("measure", options, "correlations" if correlations else "measurement")


def _channel_groups(_context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, list[str]]:
    """A plain text joins the channels that hold it, as Combine's -g does."""
    pairs = tuple(text if "=" in text else f"{text}=*{text}*" for text in texts)
    return shared.patterns_by_name(_context, option, pairs)


@click.command()
@shared.claim
@click.option(
    "--channels",
    is_flag=True,
    help="Give each channel a strength of its own, and test that they are equal.",
)
@click.option(
    "-g",
    "--group",
    "groups",
    multiple=True,
    metavar="NAME=PATTERN",
    callback=_channel_groups,
    help="With --channels: channels that share a strength. A plain NAME takes those that have it "
    "in their names. Repeatable.",
)
@shared.tested
@shared.plot
def compatibility(**options: Any) -> None:
    """Test quantities against a prediction, each other, or between channels.

    By default it tests the initial values of the parameters of interest.

    \b
    Example:
      pyhf-gvm compatibility examples/unfolding.json --at 'mu*=1'
    """
    if options["plot"] and not options["channels"]:
        raise click.UsageError("--plot draws the strengths of --channels. Give that too.")
    analyse("compatibility", options)


COMMANDS = (measure, compatibility)
