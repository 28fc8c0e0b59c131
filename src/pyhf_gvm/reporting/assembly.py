"""From the findings to the page."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib import import_module, metadata, resources
from typing import Any

import jinja2
from typing_extensions import Unpack

from pyhf_gvm import __version__
from pyhf_gvm.api.checks import choice, numbers
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.grids import check_axes
from pyhf_gvm.api.options import Options
from pyhf_gvm.api.problems import blinding_of
from pyhf_gvm.api.runs import checked_settings, log, quiet
from pyhf_gvm.api.subjects import Given, Subject
from pyhf_gvm.errors import printable
from pyhf_gvm.formats import files
from pyhf_gvm.numerics.extension import description
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.reporting import caveats, conclusion, measurement_tables, report_tables
from pyhf_gvm.reporting.figures import Figures
from pyhf_gvm.reporting.findings import (
    QUANTITIES,
    Findings,
    GridFindings,
    attempt,
    of_grid,
)
from pyhf_gvm.results.papers import PAPERS


@dataclass(frozen=True)
class Report(PickledByName):
    """A page that stands alone.

    Attributes:
        html: the page. ``save(path)`` writes it, and a notebook shows it.
        conclusion: its opening sentences.
        failures: for each part that could not be computed, why.
    """

    html: str = field(repr=False)
    conclusion: str
    failures: dict[str, str]

    def save(self, path: files.StrPath) -> None:
        files.write_whole(path, self.html.encode())

    def __str__(self) -> str:
        return self.html

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self.html)}" width="100%" height="700"></iframe>'


@dataclass(frozen=True)
class Choices:
    """What a report takes besides the shared keywords."""

    quantity: str | None = None
    threshold: float | None = None
    groups: Any = None
    control_regions: Any = None
    axes: Any = None
    labels: dict[str, str] = field(default_factory=dict)
    style: str | None = None
    prediction: Mapping[str, float] | None = None

    def shown(self, name: str) -> str:
        """A label with mathematics is for the figures only."""
        label = self.labels.get(name, name)
        return name if "$" in label else label


@dataclass(frozen=True)
class Origin:
    """What is needed to repeat a report. ``call`` holds ``{seed}`` where the seed goes."""

    name: str
    call: str
    digests: dict[str, str] = field(default_factory=dict)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.from_string((resources.files(__package__) / "page.html").read_text("utf-8"))


def _of_one_model(findings: Findings, choices: Choices, figures: Figures) -> dict[str, Any]:
    shown, name, result = choices.shown, choices.shown(findings.poi), findings.result
    main = (
        "limit" if "limit" in findings.parts else "scan" if "scan" in findings.parts else "interval"
    )
    tables = {
        "results": report_tables.results(findings, name),
        **measurement_tables.tables(findings, shown),
        "goodness of fit": result("goodness of fit") and report_tables.goodness_of_fit(findings),
        "stress test": result("stress test") and report_tables.stress(result("stress test"), shown),
        "ranking": result("ranking") and report_tables.ranking(result("ranking"), shown),
        "breakdown": result("breakdown") and report_tables.breakdown(result("breakdown")),
        **report_tables.asymmetries(findings.asymmetries, shown),
        "yields": result("yields") and report_tables.yields(result("yields"), shown),
    }
    images = {
        "results": figures.drawn(
            main.replace("interval", "average"), result(main), result(main, True)
        ),
        "stress test": figures.drawn("stress", result("stress test")),
        **{part: figures.drawn(part, result(part)) for part in ("ranking", "breakdown", "yields")},
    }
    if measured := result("measurement"):
        has_a_matrix, channels = len(findings.names) > 1, "comparison of the channels"
        images |= {
            "quantities": figures.drawn(
                "measurement", has_a_matrix and measured, result("measurement", True)
            ),
            "correlations": figures.drawn("correlations", has_a_matrix and measured),
            "channels": figures.drawn("compatibility", result(channels), result(channels, True)),
            "pulls": figures.drawn("fit", result("fit") and result("fit").pulls and result("fit")),
        }
    stress = result("stress test") and conclusion.stress_test(result("stress test"), shown)
    return {
        "findings": findings,
        "poi": name,
        "shown": shown,
        "main": main,
        "tables": tables,
        "images": images,
        "result_in_words": conclusion.main_result(findings, name),
        "stress_in_words": stress or "",
    }


def _grids(subject: Subject, options: dict[str, Any], axes: Any) -> tuple[GridFindings, Any]:
    ours = of_grid(subject, options, axes)
    plain = options | {"gaussian": True}
    return ours, attempt(lambda: of_grid(subject, plain, axes) if ours.grid.epsilon else None)


def _opening(content: dict[str, Any], point: str | None, has_epsilon: bool) -> str:
    stress = content["stress_in_words"]
    if point is None:
        return f"{content['result_in_words']} {stress}"
    at_the_edge = f" At the point {point} on its edge, {stress[:1].lower()}{stress[1:]}"
    return content["grid_in_words"] + at_the_edge * bool(stress and not has_epsilon)


def page(subject: Subject, choices: Choices, options: dict[str, Any], origin: Origin) -> Report:
    options = {"calctype": "auto", **options}
    if options.get("seed") is None:  # a checkpoint must meet its own seed again
        options["seed"] = 1 if options.get("checkpoint") else secrets.randbelow(2**32)
    checked_settings(options)
    check_axes(subject, choices.axes)
    if choices.labels or choices.style:
        look = import_module("pyhf_gvm.plot.look")
        look.check(choices.labels)
        look.settings_of(choices.style)

    figures, point, parts = Figures(choices.labels, choices.style), None, {}
    content: dict[str, Any] = {}
    with quiet():
        if subject.is_grid:
            ours, plain = _grids(subject, options, choices.axes)
            point, parts = ours.benchmark, {"signal grid with ε = 0": plain}
            content = {
                "grid": ours,
                "grid_in_words": conclusion.exclusion(ours, plain.result, choices.shown),
                "grid_table": report_tables.points(ours, plain.result, choices.shown),
                "grid_image": figures.drawn(
                    "signal_grid", ours.grid, plain.result and plain.result.grid
                ),
            }
        quantity = choices.quantity or ("limit" if point else None)
        findings = Findings(
            subject.arguments(point), options, quantity, choices.threshold, choices.prediction
        )
        findings.compute(choices.groups, choices.control_regions)
    content |= _of_one_model(findings, choices, figures)
    for name, pair in findings.parts.items():
        parts |= {name: pair.ours, f"{name} with ε = 0": pair.gaussian}
    results = [(name, part.result) for name, pair in findings.parts.items() for part in pair]
    opening = _opening(content, point, has_epsilon=bool(findings.problem.epsilon))
    sources = report_tables.sources_by_origin(subject.sources(point), choices.shown)
    html = _template().render(
        {"grid": None, **content},
        title=choices.labels.get("title", f"Errors on errors: {origin.name}"),
        opening=opening,
        point=point,
        parts=parts,
        sources=report_tables.sources(sources),
        long_lists={k: own for k, own in sources.items() if report_tables.is_long(own)},
        caveats=caveats.gathered([*([("signal grid", ours.grid)] if point else []), *results]),
        call=origin.call.replace("{seed}", str(options["seed"])),
        digests=origin.digests,
        precision=findings.precision,
        versions=f"pyhf-gvm {__version__} ({description()}), "
        + ", ".join(f"{name} {metadata.version(name)}" for name in ("pyhf", "numpy", "scipy")),
        papers=[" ".join(paper.split()) for paper in PAPERS.replace("\n  ", " ").splitlines()],
    )
    for name, part in parts.items():
        if part.error and not part.failed:
            log.warning("The report has no %s: %s", name, part.error)
    images = {f"figure of the {name}": image for name, image in content["images"].items()}
    for error in dict.fromkeys(image.error for image in images.values() if image.error):
        log.warning("The report lacks a figure: %s", error)
    if choices.labels and not any(image.error for image in images.values()):
        look.warn_of_unused(figures.unused_labels)
    failed = {name: str(part.error) for name, part in (parts | images).items() if part.failed}
    failed |= {p.name: p.error for p in ours.grid.points if p.error} if point else {}
    return Report(html.lstrip(), printable(opening.strip()), failed)


@documented
def report(
    data: Any,
    model: Any = None,
    *,
    patchset: Any = None,
    output_file: files.StrPath | None = None,
    quantity: str | None = None,
    threshold: float | None = None,
    prediction: Mapping[str, float] | None = None,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    control_regions: str | Sequence[str] | None = None,
    axes: str | Sequence[str] | None = None,
    symmetrise: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    style: str | None = None,
    **options: Unpack[Options],
) -> Report:
    """Is the result robust against errors on errors? One page that shows it.

    It has the conclusion, each result beside that with ε = 0, the sources, the stress test, the
    ranking, the breakdown, the yields, the goodness of fit and the warnings, for the likelihood of
    Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 16. Here ``calctype`` is ``"auto"`` by
    default, and for the significance of a model of over 100 parameters the ``precision`` is 0.1. A
    part that fails says so in its place.

    Args:
        {data and model}
        patchset: a :class:`PatchSet` for the workspace in ``data``, to report on its whole grid.
        output_file: also write the page there.
        quantity: the main result: ``"limit"``, ``"significance"``, ``"interval"`` or
            ``"measurement"``. By default it is the last for several quantities, or for one that is
            no signal strength. Otherwise it is a limit below a Gaussian significance of 3σ, and an
            interval from 8σ.
        threshold: what the conclusion depends on; by default 1 for a limit, 3σ or 5σ for a
            significance, and 2σ, 3σ or 5σ for the tension of a measurement with its prediction.
        prediction: that of :func:`measure`.
        groups: those of :func:`breakdown`.
        control_regions: those of :func:`yields`; by default, the channels that are not ``blind``.
        axes: those of :func:`signal_grid`.
        symmetrise: that of :func:`signal_grid`.
        labels: texts for names and for the ``"title"``, as in the figures.
        style: of the figures: ``"ATLAS"``, ``"CMS"`` or ``"LHCb"``.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> two = pyhf_gvm.Combination([10, 11], stat=1, syst=1, epsilon=0.1)
        >>> pyhf_gvm.report(two, calctype="asymptotics").conclusion[:25]
        'The average is 10.5 ± 1.0'
    """
    if output_file is not None:
        files.check_writable(output_file)
    choices = Choices(
        quantity and choice("quantity", quantity, QUANTITIES),
        None if threshold is None else float(numbers("threshold", threshold, ())),
        groups,
        control_regions,
        axes,
        dict(labels or {}),
        style,
        prediction,
    )
    own = {
        "quantity": quantity,
        "threshold": threshold,
        "prediction": prediction,
        "groups": groups,
        "control_regions": control_regions,
        "axes": axes,
        "symmetrise": symmetrise,
        **options,
    }
    local = ("seed", "jobs", "scheduler", "executor", "checkpoint")
    given = [f"{k}={v!r}, " for k, v in own.items() if v is not None and k not in local]
    call = f"pyhf_gvm.report(…, {''.join(given)}seed={{seed}})"
    subject = Given.of(data, model, patchset, blinding_of(options), symmetrise)
    made = page(subject, choices, dict(options), Origin("report", call))
    if output_file is not None:
        made.save(output_file)
    return made
