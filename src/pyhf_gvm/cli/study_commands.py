"""The commands that study the systematics of a workspace or a combination."""

from __future__ import annotations

from typing import Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import analyse


@click.command()
@click.option(
    "--quantity",
    type=click.Choice(["interval", "significance", "limit", "gof", "compatibility"]),
    default="interval",
    show_default=True,
    help="What to follow: half the interval's length, the observed significance or limit, or "
    "in sigma the tension of the fit, or that of --at and --equal.",
)
@click.option(
    "--threshold",
    type=float,
    help="Find the epsilon at which the quantity crosses this, or the interval's end does.",
)
@click.option(
    "--grid", metavar="A,B,...", callback=shared.numbers, help="[default: 0 to 0.6 in steps of 0.1]"
)
@click.option(
    "--scale", is_flag=True, help="Multiply the epsilon already set by the grid (0 to 2)."
)
@click.option(
    "--skim", is_flag=True, help="Only the ends of the grid, for sources that change nothing there."
)
@click.option("--sources", multiple=True, metavar="PATTERN", help="Only these sources. Repeatable.")
@shared.parameter
@shared.claim
@click.option("--cl", type=float, help="[default: 0.6827, or 0.95 for a limit]")
@shared.tested
@shared.plot
def stress(sources: tuple[str, ...], **options: Any) -> None:
    """Which systematics would change the result if their size were wrong.

    \b
    Example:
      pyhf-gvm stress workspace.json --quantity limit --threshold 1 --format table
    """
    analyse("stress", options | {"sources": sources or None})


@click.command()
@shared.confidence_level(0.6827)
@shared.fitted
@click.option(
    "--correction", type=click.Choice(["bartlett", "none"]), default="bartlett", show_default=True
)
@click.option(
    "--refit",
    type=click.IntRange(0),
    metavar="N",
    help="Refit the N leading parameters, and take the others from the covariance.  "
    "[default: all; 20 of a large model]",
)
@shared.impacts
@shared.plot
def ranking(**options: Any) -> None:
    """Pulls, corrected intervals and impacts on the parameter of interest.

    \b
    Example:
      pyhf-gvm ranking workspace.json --plot ranking.pdf
    """
    analyse("ranking", options)


@click.command()
@click.option(
    "--parameter",
    "parameters",
    multiple=True,
    metavar="NAME",
    help="Give it twice; or once, to pair it with the parameter of interest.  "
    "[default: the two parameters of interest]",
)
@shared.confidence_levels
@click.option(
    "--points",
    default=25,
    show_default=True,
    help="Points along each axis of the grid of the statistic.",
)
@shared.tested
@shared.plot
def region(**options: Any) -> None:
    """Confidence regions for two parameters.

    \b
    Example:
      pyhf-gvm region workspace.json --parameter mu --parameter JES --plot region.svg
    """
    analyse("region", options)


@click.command()
@shared.groups
@shared.fitted
@shared.plot
def breakdown(**options: Any) -> None:
    """The uncertainty of the parameter of interest, by groups of sources.

    \b
    Example:
      pyhf-gvm breakdown workspace.json --group 'jets=JE*' --format table
    """
    analyse("breakdown", options)


@click.command()
@shared.control_regions
@shared.fitted
@shared.plot
@click.option("--prefit", is_flag=True, help="Draw the prediction before the fit, not after it.")
def yields(prefit: bool, **options: Any) -> None:
    """Each sample in each bin, before and after the fit.

    \b
    Example:
      pyhf-gvm yields workspace.json --format csv --plot yields.pdf
    """
    analyse("yields", options, prefit=prefit)


COMMANDS = (stress, ranking, breakdown, yields, region)
