"""The commands that show and change the ε of a workspace, and fit nothing."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import prepare
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.structure import negative_yields

if TYPE_CHECKING:
    from pyhf_gvm.plugin.workspace import Workspace

log = logging.getLogger(__name__)


@click.command()
@shared.workspace
@shared.output
def inspect(**options: Any) -> None:
    """The sources of uncertainty, their epsilon, and where each value came from.

    For a table of measurements it shows how each row, source and correlation was read.

    \b
    Example:
      pyhf-gvm inspect workspace.json --epsilon '*theory*=bad' --format table
    """
    inputs, outputs = prepare(options)
    shown = inputs.as_read() if inputs.is_combination else {"sources": inputs.sources()}
    if not inputs.is_combination and (message := negative_yields(inputs.patched())):
        shown["warnings"] = [{"code": "negative-nominal", "message": message}]
    for warning in shown.get("warnings", []):
        log.warning("%s: %s", warning["code"], warning["message"])
    outputs.show(shown)


def _as_analysed(workspace: Workspace, blinding: Blinding) -> Workspace:
    """Without the masked channels, and with the prediction in place of blinded counts."""
    if not blinding:
        return workspace
    from pyhf_gvm.api.runs import running

    with running(workspace, None, asdict(blinding)) as run:
        counts, channels = run.problem.data.observed[0], run.problem.channels
    observations = [
        {"name": name, "data": counts[bins].tolist()} for name, bins in channels.items()
    ]
    changed = type(workspace)({**workspace, "observations": observations})
    return changed.prune(channels=list(run.problem.masked)) if run.problem.masked else changed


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
@shared.blinding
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
    if as_patch:
        outputs.write_json(list(_additions(original, annotated)), sort_keys=False)
    else:
        outputs.write_json(_as_analysed(annotated, inputs.blinding), sort_keys=False)


@click.command()
@click.argument("workspace", default="-")
@shared.blinding
@shared.output_file
def strip(**options: Any) -> None:
    """Remove every epsilon, leaving a plain pyhf workspace.

    \b
    Example:
      pyhf-gvm strip workspace.json --output-file plain.json
    """
    inputs, outputs = prepare(options)
    workspace = _as_analysed(inputs.patched(), inputs.blinding)
    configs = [measurement["config"] for measurement in workspace["measurements"]]
    if any(
        "correlation" in group for config in configs for group in config.get("epsilon_groups", [])
    ):
        click.echo(
            "Warning: pyhf has no correlated constraints, so those of the groups go too.", err=True
        )
    outputs.write_json(workspace.without_epsilon(), sort_keys=False)


COMMANDS = (inspect, annotate, strip)
