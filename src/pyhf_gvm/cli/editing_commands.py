"""The commands that show and change the ε of a workspace, and fit nothing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import prepare


@click.command()
@shared.workspace
@shared.output
def inspect(**options: Any) -> None:
    """The sources of uncertainty, their epsilon, and where each value came from.

    \b
    Example:
      pyhf-gvm inspect workspace.json --epsilon '*theory*=bad' --format table
    """
    from pyhf_gvm.spec import files, overview

    inputs, outputs = prepare(options)
    if inputs.is_combination:
        sources = overview.of_combination(
            inputs.combination(with_rules=False).to_dict(), inputs.rules()
        )
    else:
        workspace, rules = inputs.patched(), inputs.rules()
        with files.blaming(inputs.workspace):
            sources = overview.of_workspace(
                workspace, workspace.get_measurement(inputs.measurement), rules
            )
    outputs.show({"sources": sources})


def _additions(old: Any, new: Any, path: str = "") -> Iterator[dict[str, Any]]:
    """A JSON patch between two workspaces that differ in their ε alone."""
    if isinstance(new, dict):
        if new.get("epsilon") != old.get("epsilon"):
            yield {"op": "add", "path": f"{path}/epsilon", "value": new["epsilon"]}
        for key in (key for key in new if key not in ("epsilon", "data")):
            yield from _additions(old[key], new[key], f"{path}/{key}")
    elif isinstance(new, list):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _additions(*pair, f"{path}/{index}")


@click.command()
@click.argument("workspace", default="-")
@shared.epsilon
@click.option("--as-patch", is_flag=True, help="Write a JSON patch in place of the workspace.")
@shared.output_file
def annotate(as_patch: bool, **options: Any) -> None:
    """Write epsilon rules into a workspace, changing nothing else.

    \b
    Example:
      pyhf-gvm annotate workspace.json --epsilon 'JES*=0.3' --output-file annotated.json
    """
    inputs, outputs = prepare(options)
    rules = inputs.rules()
    if not rules:
        raise click.UsageError("There is nothing to write. Give --epsilon or --epsilon-file.")
    original = inputs.patched()
    annotated = original.with_epsilon(rules)
    outputs.write_json(
        list(_additions(original, annotated)) if as_patch else annotated, sort_keys=False
    )


@click.command()
@click.argument("workspace", default="-")
@shared.output_file
def strip(**options: Any) -> None:
    """Remove every epsilon, leaving a plain pyhf workspace.

    \b
    Example:
      pyhf-gvm strip workspace.json --output-file plain.json
    """
    inputs, outputs = prepare(options)
    workspace = inputs.patched()
    configs = [measurement["config"] for measurement in workspace["measurements"]]
    if any(
        "correlation" in group for config in configs for group in config.get("epsilon_groups", [])
    ):
        click.echo(
            "Warning: pyhf has no correlated constraints, so those of the groups go too.", err=True
        )
    outputs.write_json(workspace.without_epsilon(), sort_keys=False)


COMMANDS = (inspect, annotate, strip)
