"""Options that several commands have."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import click

from pyhf_gvm.documents.blinding import EVERY_POI

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def number_list(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"'{text}' must be numbers separated by commas.") from None


def numbers(_context: Any, _option: Any, text: str | None) -> list[float] | None:
    return None if text is None else number_list(text)


def _one_for_each_name(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in entries:
        if found.setdefault(name, value) != value:
            raise click.BadParameter(f"'{name}' is given two different values. Keep one.")
    return found


def _by_name(count: int, *words: str) -> Callable[[Any, Any, tuple[str, ...]], dict[str, Any]]:
    """For each name so many numbers, or one of the words."""

    def parse(_context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, Any]:
        found = []
        for text in texts:
            name, _, values = text.rpartition("=")
            if not name or values.count(",") != count - 1:
                raise click.BadParameter(f"'{text}' must read {option.metavar}.")
            parsed = [values] if values in words else number_list(values)
            found.append((name, parsed if count > 1 else parsed[0]))
        return _one_for_each_name(found)

    return parse


def values_by_name(context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, float]:
    """A comma after a value starts the next name, as in Combine's --setParameters."""
    parts = [part for text in texts for part in re.findall(r"([^=]*(?:=[^,]*)?),? *", text) if part]
    return _by_name(1)(context, option, tuple(parts))


def _asimov(context: Any, option: Any, texts: tuple[str, ...]) -> float | dict[str, float] | None:
    strengths = {value for text in texts if "=" not in text for value in number_list(text)}
    if len(strengths) > 1:
        raise click.BadParameter("Give one signal strength, or NAME=VALUE for each parameter.")
    named = values_by_name(context, option, tuple(text for text in texts if "=" in text))
    strength = next(iter(strengths), None)
    if not named:
        return strength
    return named if strength is None else {EVERY_POI: strength} | named


def pairs(option: Any, texts: tuple[str, ...]) -> list[tuple[str, str]]:
    """Of texts that are split at their first '=', unless they start with one."""
    found = [(text[:1] + text[1:].partition("=")[0], text[1:].partition("=")[2]) for text in texts]
    for text, (_, value) in zip(texts, found, strict=True):
        if not value:
            raise click.BadParameter(f"'{text}' must read {option.metavar}.")
    return found


def _last_pairs(option: Any, texts: tuple[str, ...]) -> list[tuple[str, str]]:
    """Likewise at their last '=', where it is the name that may hold one."""
    pairs(option, texts)
    return [text.rpartition("=")[::2] for text in texts]


def patterns_by_name(_context: Any, option: Any, texts: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, pattern in pairs(option, texts):
        found.setdefault(name, []).append(pattern)
    return found


epsilon = together(
    click.option(
        "--epsilon",
        multiple=True,
        metavar="NAME=VALUE",
        help="Error on the error, as in 'JES*=0.3', 'staterror/*=20%' or 'theory=ugly'. "
        "Repeatable; later rules win.",
    ),
    click.option(
        "--epsilon-file",
        multiple=True,
        metavar="FILE",
        help="A JSON or YAML mapping of such rules, applied before any --epsilon.",
    ),
)

correlation = click.option(
    "--correlation",
    multiple=True,
    metavar="NAME=VALUE",
    callback=lambda _context, option, texts: _one_for_each_name(_last_pairs(option, texts)),
    help="For a table: how a source is correlated between the measurements: full, none or a "
    "number. Repeatable.",
)

blinding = together(
    click.option(
        "--asimov",
        multiple=True,
        metavar="MU|NAME=VALUE",
        callback=_asimov,
        help="Replace all data by the nominal prediction at this signal strength, or at these "
        "values of any parameters. Repeatable.",
    ),
    click.option(
        "--blind",
        multiple=True,
        metavar="PATTERN",
        help="Replace the data of these channels by their prediction without signal, or at "
        "--asimov, from a fit to the others. Repeatable.",
    ),
    click.option(
        "--mask", multiple=True, metavar="PATTERN", help="Leave these channels out. Repeatable."
    ),
)

model_file = together(
    click.argument("workspace", metavar="[MODEL]", default="-"),
    click.argument("more_cards", metavar="[MODEL]...", nargs=-1),
    click.option(
        "--measurement",
        help="The measurement to use, the analysis of an HS3 file, or a RooWorkspace or its "
        "ModelConfig.  [default: the first; in HS3 and ROOT files, the only one]",
    ),
    click.option(
        "--data",
        "data_set",
        metavar="NAME",
        help="The data set of a RooWorkspace, an HS3 file, an XML file or a datacard, or rabbit's "
        "pseudodata.  [default: the observed]",
    ),
    click.option(
        "--snapshot",
        metavar="NAME",
        help="Take the values of a RooWorkspace's variables, and which are constant, from this.",
    ),
    click.option("-m", "--mass", type=float, help="The $MASS of a datacard.  [default: 120]"),
    click.option(
        "-P",
        "--physics-model",
        metavar="NAME",
        help="For datacards, as in text2workspace.py: multiSignalModel or floatingXSHiggs.",
    ),
    click.option(
        "--PO",
        "physics_options",
        multiple=True,
        metavar="OPTION",
        help="An option of that model, as in 'map=.*/ggH:r_ggH[1,0,10]'. Repeatable.",
    ),
    # Accepted so that a line of text2workspace.py runs unchanged. Any channel can be masked.
    click.option("--channel-masks", is_flag=True, hidden=True, expose_value=False),
)

poi = click.option(
    "--poi",
    multiple=True,
    metavar="NAME",
    help="Other parameters of interest, by name or pattern. Repeatable.",
)

workspace = together(
    model_file,
    click.option("-p", "--patch", multiple=True, metavar="FILE", help="A JSON patch. Repeatable."),
    click.option(
        "--patchset", metavar="FILE", help="Signal points; all are run, unless --name is given."
    ),
    click.option("--name", help="The signal point of the patchset."),
    epsilon,
    correlation,
    click.option(
        "--symmetrise",
        multiple=True,
        metavar="PATTERN",
        help="Replace the variations of these systematics by half their difference. "
        "SAMPLE/PATTERN reaches one sample. Repeatable.",
    ),
    blinding,
)

output_file = together(
    click.option("--output-file", metavar="FILE", help="Write the result here, not to the screen."),
    click.option("--overwrite", is_flag=True, help="Allow an output file to replace an input."),
)


def _output(*more_forms: str) -> Decorator:
    forms = click.Choice(["json", "table", "markdown", "latex", "csv", *more_forms])
    return together(
        output_file, click.option("--format", "form", type=forms, default="json", show_default=True)
    )


output = _output()

look = together(
    click.option(
        "--label",
        multiple=True,
        metavar="NAME=TEXT",
        callback=lambda _context, option, texts: _one_for_each_name(pairs(option, texts)),
        help="Show a name, an axis or the 'title' as this text, with $mathematics$. Repeatable.",
    ),
    click.option(
        "--style",
        type=click.Choice(["ATLAS", "CMS", "LHCb"], case_sensitive=False),
        help="Draw in an experiment's style.",
    ),
)

plot = together(
    click.option("--plot", metavar="FILE", help="Draw the result: PNG, PDF or SVG."), look
)

groups = click.option(
    "--group",
    "groups",
    multiple=True,
    metavar="NAME=PATTERN",
    callback=patterns_by_name,
    help="Sources to take together in the breakdown. Repeatable, also with one name.",
)

prediction = click.option(
    "--prediction",
    multiple=True,
    metavar="NAME=VALUE",
    callback=values_by_name,
    help="What quantities are compared with, by name or pattern. Repeatable.  [default: the "
    "initial values]",
)

impacts = click.option(
    "--impacts",
    type=click.Choice(["global"]),
    help="Also give the shifts of the best fit when each auxiliary value moves by one sigma.",
)

claim = together(
    click.option(
        "--at",
        multiple=True,
        metavar="NAME=VALUE",
        callback=values_by_name,
        help="Test that these quantities have these values, as in 'mu*=1'. Repeatable.",
    ),
    click.option(
        "--equal",
        multiple=True,
        metavar="PATTERN",
        help="Test that all these quantities have one value. Repeatable.",
    ),
)

control_regions = click.option(
    "--control-regions",
    multiple=True,
    metavar="PATTERN",
    help="The background-only fit: fit only these channels, with no signal, and predict the "
    "others. Repeatable.",
)

axes = click.option(
    "--axes",
    metavar="X,Y",
    help="For a grid: what the contours are interpolated and drawn in, as in 'm1,log(m1-m2)'.  "
    "[default: chosen from the points]",
)

workers = together(
    click.option("--jobs", default=1, show_default=True, help="Local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
)

fitting = together(
    poi,
    click.option(
        "--derive",
        multiple=True,
        metavar="NAME=FORMULA",
        callback=lambda _context, option, texts: _one_for_each_name(pairs(option, texts)),
        help="Define a quantity, as in 'ratio=mu1/mu0', which can be tested like a parameter. "
        "Repeatable.",
    ),
    click.option(
        "--fix",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_by_name(1, "best"),
        help="Fix parameters, by name or pattern. The value 'best' is that of the best fit, and "
        "'*=best' gives a statistics-only result. Repeatable.",
    ),
    click.option(
        "--bounds",
        multiple=True,
        metavar="NAME=LOW,HIGH",
        callback=_by_name(2),
        help="Set the bounds of parameters, by name or pattern. Repeatable.",
    ),
    click.option(
        "--optimizer",
        type=click.Choice(["newton", "compiled", "minuit", "scipy"]),
        default="newton",
        callback=lambda _context, _option, value: "newton" if value == "scipy" else value,
        help="'compiled' and 'scipy' mean the default.  [default: newton]",
    ),
)

# Accepted so that a pyhf command line runs unchanged.
pyhf_only = together(
    click.option("--backend", hidden=True),
    click.option("--optconf", multiple=True, hidden=True),
)

toys = together(
    click.option("--ntoys", default=2000, show_default=True, help="Toys for each hypothesis."),
    click.option("--seed", type=int, help="Fixes the toys.  [default: drawn, and reported]"),
    click.option("--checkpoint", metavar="FILE", help="Keep finished toys here, and resume."),
)

calibration = together(
    click.option(
        "--calctype",
        type=click.Choice(["asymptotics", "toybased", "auto"]),
        default="asymptotics",
        show_default=True,
        help="'auto' is asymptotic where that is good to 0.1 sigma, and otherwise uses toys.",
    ),
    click.option(
        "--precision",
        type=float,
        metavar="SIGMA",
        help="Use toys until their error is this small, in place of --ntoys. They then reach "
        "about 8 sigma.  [default with 'auto': 0.05]",
    ),
    click.option(
        "--correction",
        type=click.Choice(["bartlett", "bartlett-mc", "rstar", "none"]),
        default="bartlett",
        show_default=True,
        help="The correction of the asymptotic statistic.",
    ),
    toys,
)

parameter = click.option("--parameter", metavar="NAME", help="[default: the parameter of interest]")
test_stat = click.option(
    "--test-stat", type=click.Choice(["qtilde", "q"]), default="qtilde", show_default=True
)


def confidence_level(default: float) -> Decorator:
    return click.option("--cl", default=default, show_default=True, help="Confidence level.")


confidence_levels = click.option(
    "--cl",
    multiple=True,
    default=["0.6827,0.95"],
    metavar="A,B,...",
    callback=lambda _context, _option, texts: number_list(",".join(texts)),
    help="Confidence levels.  [default: 0.6827,0.95]",
)

clip_samples = click.option(
    "--clip-samples",
    is_flag=True,
    help="Stop each sample's yield at zero in every bin, after its factors. It is pyhf's "
    "clip_sample_data=0.",
)

fitted = together(workspace, clip_samples, fitting, output, workers, pyhf_only)
tested = together(fitted, calibration)
measured = together(
    workspace, clip_samples, fitting, _output("hepdata"), workers, pyhf_only, calibration
)
