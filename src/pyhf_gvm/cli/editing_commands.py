"""The commands that show, change and convert a model, and fit nothing."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from pyhf_gvm.cli import flags as shared
from pyhf_gvm.cli.analysis import prepare
from pyhf_gvm.documents import input_warnings, schema
from pyhf_gvm.documents.aliases import aliases_in
from pyhf_gvm.documents.asymmetries import asymmetries
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.extensions import version_for
from pyhf_gvm.documents.model_checks import negative_yields
from pyhf_gvm.documents.patterns import select, split_at_commas
from pyhf_gvm.documents.structure import Spec, set_pois
from pyhf_gvm.errors import InputError, blaming, suggestion

if TYPE_CHECKING:
    from pyhf_gvm.plugin.workspace import Workspace

log = logging.getLogger(__name__)


@click.command()
@shared.workspace
@shared.output
def inspect(**options: Any) -> None:
    """The sources of uncertainty, their epsilon, and where each value came from.

    It lists the systematics that are one-sided or drive a sample negative, and the worst sums of
    their even parts. For a table of measurements it shows how each row, source and correlation was
    read.

    \b
    Example:
      pyhf-gvm inspect workspace.json --epsilon '*theory*=bad' --format table
    """
    inputs, outputs = prepare(options)
    with input_warnings.collecting(inputs.warnings):
        shown = inputs.as_read() if inputs.is_combination else {"sources": inputs.sources()}
    if not inputs.is_combination:
        shown |= asymmetries(workspace := inputs.patched())
        found = [("negative-nominal", negative_yields(workspace)), *_symmetrising(workspace)]
        if warnings := [{"code": code, "message": message} for code, message in found if message]:
            shown["warnings"] = warnings
    for warning in shown.get("warnings", []):
        log.warning("%s: %s", warning["code"], warning["message"])
    for code, message in inputs.warnings:
        shown.setdefault("warnings", []).append({"code": code, "message": message})
    outputs.show(shown)


def _symmetrising(workspace: Workspace) -> list[tuple[str, str]]:
    return [(n.code, n.message) for n in workspace.warnings if n.code == "symmetrised"]


def _as_analysed(workspace: Workspace, blinding: Blinding) -> Workspace:
    """Without the masked channels, and with the prediction in place of blinded counts."""
    if not blinding:
        return workspace
    from pyhf_gvm.api.runs import running

    options = asdict(blinding) | {"asimov": dict(blinding.asimov)}
    with running(workspace, None, options) as run:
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
@shared.model_file
@shared.epsilon
@shared.blinding
@click.option("--as-patch", is_flag=True, help="Write a JSON patch in place of the workspace.")
@click.option("--as-workspace", is_flag=True, help="Write a workspace, also for an HS3 file.")
@shared.output_file
def annotate(as_patch: bool, as_workspace: bool, **options: Any) -> None:
    """Write epsilon rules into a workspace or an HS3 file, changing nothing else.

    Any other format has no place for them, and is written as a workspace.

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
    elif inputs.converted and inputs.converted.annotated and not as_workspace:
        if inputs.blinding:
            raise click.UsageError("An HS3 file is written with all its data. Add --as-workspace.")
        outputs.write_json(inputs.converted.annotated(annotated), sort_keys=False)
    else:
        outputs.write_json(_as_analysed(annotated, inputs.blinding), sort_keys=False)


@click.command()
@shared.workspace
@shared.poi
@shared.output_file
def convert(**options: Any) -> None:
    """Write a model of any format as one workspace JSON, with the same likelihood.

    It is plain pyhf unless it has epsilon, or a term that pyhf lacks.

    \b
    Example:
      pyhf-gvm convert examples/model.hs3.json --output-file workspace.json
    """
    inputs, outputs = prepare(options)
    workspace, model = replace(inputs, needs_poi=False).arguments()
    if model is None:
        raise InputError(
            f"{inputs.workspace}: is a combination, but a binned model is needed here."
        )
    for warning in _symmetrising(workspace):
        log.warning("%s: %s", *warning)
    config = workspace.get_measurement(inputs.measurement)["config"]
    if inputs.poi:
        with blaming(inputs.workspace):
            set_pois(config, _own_names(inputs.poi, model))
        workspace["version"] = max(workspace["version"], version_for(workspace))
    written = _as_analysed(workspace, inputs.blinding)
    outputs.write_json(written if inputs.poi else _plain_if_possible(written), sort_keys=False)


def _plain_if_possible(workspace: Spec) -> Spec:
    """A list of parameters of interest is not worth a file that pyhf refuses."""
    configs = [own["config"] for own in workspace["measurements"]]
    plain = {**workspace, "version": schema.VERSION}
    plain["measurements"] = [
        own | {"config": {key: value for key, value in config.items() if key != "pois"}}
        for own, config in zip(workspace["measurements"], configs, strict=True)
    ]
    if not any("pois" in config for config in configs) or version_for(plain) != schema.VERSION:
        return workspace
    log.warning("pyhf has one parameter of interest, so none is written. Name them with --poi.")
    return plain


def _own_names(patterns: Sequence[str], model: Any) -> list[str]:
    singles = [name for name, parameter in model.named.items() if not parameter.bins]
    aliases = {alias: own for alias, (own, _) in aliases_in(model.named).items()}
    names = []
    for pattern in split_at_commas(patterns, {*singles, *aliases}):
        if not (found := select(pattern, singles, aliases)):
            hint = suggestion(pattern, singles)
            raise InputError(f"there is no single parameter '{pattern}'. {hint}")
        names += [name for name in found if not model.named[name].constrained] or found
    return names


@click.command()
@shared.model_file
@shared.blinding
@shared.output_file
def strip(**options: Any) -> None:
    """Remove every epsilon, leaving a plain pyhf workspace.

    It is an error if pyhf cannot state the same likelihood.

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
    with blaming(inputs.workspace):
        plain = workspace.without_epsilon()
    outputs.write_json(plain, sort_keys=False)


COMMANDS = (inspect, annotate, convert, strip)
