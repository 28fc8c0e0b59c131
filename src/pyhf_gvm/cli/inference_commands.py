"""The commands that fit and test a workspace."""

from __future__ import annotations

from typing import Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import analyse


@click.command()
@click.option(
    "--value", is_flag=True, expose_value=False, help="As in pyhf; twice_nll is always given."
)
@click.option(
    "--correlations",
    is_flag=True,
    help="Give their matrix too. --plot then draws it, not the pulls.",
)
@shared.fitted
@shared.plot
def fit(**options: Any) -> None:
    """Best-fit parameters and their uncertainties.

    \b
    Example:
      pyhf-gvm fit workspace.json --epsilon 'JES*=0.3'
    """
    analyse("fit", options, "correlations" if options["correlations"] else "fit")


@click.command("cls")
@click.option("--test-poi", "poi_test", default=1.0, show_default=True, help="The value to test.")
@shared.test_stat
@shared.tested
@shared.axes
@shared.plot
def cls_command(**options: Any) -> None:
    """Observed and expected CLs of one signal strength.

    \b
    Example:
      pyhf-gvm cls workspace.json --test-poi 1.5 --epsilon '*=0.3'
    """
    analyse("hypotest", options)


@click.command()
@shared.confidence_level(0.95)
@click.option(
    "--only", type=click.Choice(["observed", "expected"]), help="Leave out the other limits."
)
@shared.test_stat
@shared.tested
@shared.axes
@shared.plot
def limit(**options: Any) -> None:
    """Observed and expected CLs upper limits.

    \b
    Example:
      pyhf-gvm limit workspace.json --epsilon '*theory*=bad' --cl 0.9
    """
    analyse("upper_limit", options, "limit")


@click.command()
@shared.tested
def significance(**options: Any) -> None:
    """Observed and expected significance of an excess.

    \b
    Example:
      pyhf-gvm significance workspace.json --epsilon '*=30%'
    """
    analyse("significance", options)


@click.command()
@shared.parameter
@shared.confidence_level(0.6827)
@shared.tested
def interval(**options: Any) -> None:
    """Confidence interval of one parameter.

    \b
    Example:
      pyhf-gvm interval workspace.json --parameter JES --cl 0.95
    """
    analyse("interval", options)


@click.command()
@shared.tested
def gof(**options: Any) -> None:
    """Goodness of fit against the saturated model.

    \b
    Example:
      pyhf-gvm gof workspace.json --fix mu=0
    """
    analyse("goodness_of_fit", options)


@click.command()
@shared.parameter
@click.option(
    "--values",
    metavar="A,B,...",
    callback=shared.numbers,
    help="[default: the 2.5 sigma range, and 0]",
)
@shared.tested
@shared.plot
def scan(**options: Any) -> None:
    """Profile likelihood ratio along one parameter.

    \b
    Example:
      pyhf-gvm scan workspace.json --values 0,0.5,1
    """
    analyse("scan", options)


@click.command()
@shared.parameter
@click.option("--value", type=float, help="The true value.  [default: the best fit]")
@shared.confidence_levels
@click.option(
    "--methods",
    default="none,bartlett,rstar",
    show_default=True,
    callback=lambda _context, _option, text: text.split(","),
    help="Also bartlett-mc and toybased, which need toys within each toy.",
)
@click.option("--inner-toys", default=500, show_default=True, help="Toys within each toy.")
@click.option(
    "--variances",
    type=click.Choice(["fitted", "nominal"]),
    default="fitted",
    show_default=True,
    help="The true variances of the systematics.",
)
@shared.fitted
@shared.toys
@shared.plot
def coverage(**options: Any) -> None:
    """Coverage of each method's interval, from toys of this model.

    \b
    Example:
      pyhf-gvm coverage workspace.json --value 1 --ntoys 500 --seed 1
    """
    analyse("coverage", options)


COMMANDS = (fit, cls_command, limit, significance, interval, gof, scan, coverage)
