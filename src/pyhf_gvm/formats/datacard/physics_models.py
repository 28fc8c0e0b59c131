"""What scales each process: the options -P and --PO of text2workspace.py."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.formats.datacard.card_model import NUMBER, Card, Formula, Line, Process, Value

_MODULE = "HiggsAnalysis.CombinedLimit.PhysicsModel:"
_AS_MAPS = (
    "Write it as maps: -P multiSignalModel --PO 'map=.*/ggH:r_ggH[1,0,10]' gives a process a "
    "strength, and --PO 'map=.*/ggH:f=expr::f(\"@0*@0\",kappa)' a formula of parameters that "
    "maps such as 'map=none:kappa[1,0,3]' declare."
)
_DECLARATION = re.compile(r"(\w+)\[([^\]]*)\]", re.ASCII)
_FACTORY = re.compile(r"""(expr|prod|sum)::(\w+)\((?:\s*(["'])(.*?)\3\s*,?)?(.*)\)""", re.ASCII)
_ARGUMENT = re.compile(r"\w+\[[^\]]*\]|[^\s,{}]+")
_UNSCALED, _DROPPED = "1", "0"

_HIGHEST_STRENGTH = {"ggH": 4.0, "qqH": 10.0, "VH": 20.0, "WH": 20.0, "ZH": 20.0, "ttH": 20.0}
# By the start of a process's name. So r_WH and r_ZH scale nothing, as in Combine.
_MODE_OF = {"ggH": "ggH", "bbH": "ggH", "qqH": "qqH", "WH": "VH", "ZH": "VH", "VH": "VH"}
_MODE_OF |= {"ttH": "ttH", "tHq": "ttH", "tHW": "ttH"}


def _not_supported(line: Line, supported: str) -> InputError:
    return line.fault(f"this option is not supported. The model takes {supported}.")


def _default_model(card: Card, options: Sequence[Line]) -> None:
    for line in options:
        raise line.fault("it needs a physics model. Add -P multiSignalModel.")
    card.pois["r"] = None
    for process in card.processes:
        process.strength = "r" if process.is_signal else None


def _declared(line: Line, numbers: str) -> Value:
    """As in RooFit's factory: a constant, a range that starts in its middle, or all three."""
    values = [line.number(word.strip()) for word in numbers.split(",")]
    *start, low, high = values * 3 if len(values) == 1 else values
    if len(start) > 1 or low > high:
        raise line.fault("a parameter is declared as NAME[START,LOW,HIGH]. Correct it.")
    return Value(line, start[0] if start else 0.5 * (low + high), (low, high))


def _formula(card: Card, line: Line, name: str, factory: str) -> Formula:
    found = _FACTORY.fullmatch(factory.replace(";", ":"))
    if not found or found[2] != name or (found[1] == "expr") != bool(found[3]):
        raise line.fault(
            f'a factor is read from {name}=expr::{name}("FORMULA",A,B), or from a prod:: or a '
            "sum:: of names. Write it so."
        )
    words, arguments = _ARGUMENT.findall(found[5]), []
    text = found[4] or ("*" if found[1] == "prod" else "+").join(f"@{i}" for i in range(len(words)))
    for index, word in enumerate(words):
        if inline := _DECLARATION.fullmatch(word):
            card.external.setdefault(word := inline[1], _declared(line, inline[2]))
        elif NUMBER.fullmatch(word):
            constant = Formula(line, repr(line.number(word)), [])
            card.rate_parameters[word := f"{name}, argument {index}"] = constant
        arguments.append(word)
    return Formula(line, text, arguments)


def _target(card: Card, line: Line, target: str) -> str:
    """Its name. The first declaration of a parameter counts."""
    name, is_a_factor, factory = target.partition("=")
    if is_a_factor:
        formula = _formula(card, line, name, factory)
        known = card.rate_parameters.setdefault(name, formula)
        if name in card.pois or known[1:] != formula[1:]:
            raise line.fault(f"'{name}' is defined otherwise before. Give this another name.")
    elif declaration := _DECLARATION.fullmatch(target):
        card.pois.setdefault(name := declaration[1], _declared(line, declaration[2]))
    elif name not in (_UNSCALED, _DROPPED, *card.pois, *card.rate_parameters):
        raise line.fault(f"'{name}' is not declared. Write {name}[START,LOW,HIGH] the first time.")
    return name


def _matched(card: Card, line: Line, patterns: str) -> list[Process]:
    """Only the start of a pattern is anchored, as in Combine."""
    try:
        compiled = [re.compile(pattern) for pattern in patterns.split(",")]
    except (re.error, OverflowError, RecursionError) as error:
        raise line.fault(
            f"this is no regular expression ({error}). Write .* for any text."
        ) from None
    return [
        process
        for name, channel in card.channels.items()
        for process in channel.processes
        if any(pattern.match(f"{name}/{process.name}") for pattern in compiled)
    ]


def _check_idle_maps(card: Card, idle: list[tuple[Line, str]]) -> None:
    """A map that matches nothing may be there to declare an argument of a formula."""
    formulas = [own for own in card.rate_parameters.values() if isinstance(own, Formula)]
    arguments = {name for formula in formulas for name in formula.arguments}
    strengths = {process.strength for process in card.processes}
    places = [f"{name}/{p.name}" for name, own in card.channels.items() for p in own.processes]
    message = f"it matches no process. A map is matched with CHANNEL/PROCESS: {listing(places)}."
    for line, target in idle:
        if target not in (_UNSCALED, _DROPPED, *arguments, *strengths):
            raise line.fault(message)
        if target not in arguments:
            line.suspect(message)


def _multi_signal_model(card: Card, options: Sequence[Line]) -> None:
    idle = []
    for line in sorted(options, key=lambda line: line.words[0] == "turnoff"):
        key, value = line.words
        if key not in ("map", "turnoff"):
            raise _not_supported(line, "map=PATTERNS:TARGET and turnoff=PROCESSES")
        value = value if key == "map" else f".*/({value.replace(',', '|')}):{_DROPPED}"
        patterns, _, target = value.partition(":")
        if not target:
            raise line.fault("it has no target. Write map=PATTERNS:NAME[START,LOW,HIGH].")
        target, matched = _target(card, line, target), _matched(card, line, patterns)
        idle += [] if matched else [(line, target)]
        for process in matched:
            process.strength = None if target == _UNSCALED else target
    _check_idle_maps(card, idle)
    for channel in card.channels.values():
        channel.processes = [own for own in channel.processes if own.strength != _DROPPED]


def _floating_cross_sections(card: Card, options: Sequence[Line]) -> None:
    given = {line.words[0]: line for line in options}
    for key in given.keys() - {"modes", *(f"{mode}Range" for mode in _HIGHEST_STRENGTH)}:
        raise _not_supported(given[key], "modes=ggH,qqH,VH,ttH and ggHRange=LOW:HIGH")
    modes = given["modes"].words[1].split(",") if "modes" in given else list(_HIGHEST_STRENGTH)
    for process in (own for own in card.processes if own.is_signal):
        if (mode := _MODE_OF.get(process.name.split("_")[0])) is None:
            raise InputError(
                f"floatingXSHiggs does not know how the signal '{process.name}' is produced. Its "
                f"name must start with {listing(_MODE_OF, len(_MODE_OF))}. {_AS_MAPS}"
            )
        process.strength = f"r_{mode}" if mode in modes else None
    strengths = {process.strength for process in card.processes}
    for mode in (mode for mode in modes if "modes" in given or f"r_{mode}" in strengths):
        if mode not in _HIGHEST_STRENGTH:
            raise given["modes"].fault(f"'{mode}' is no mode. They are ggH, qqH, VH and ttH.")
        line = given.get(f"{mode}Range")
        ends = line.words[1].replace(":", ",") if line else f"0,{_HIGHEST_STRENGTH[mode]}"
        line = line or given.get("modes") or Line("-P floatingXSHiggs", 0, [])
        if ends.count(",") != 1:
            raise line.fault("a range is LOW:HIGH. Correct it.")
        card.pois[f"r_{mode}"] = _declared(line, f"1,{ends}")


_MODELS: dict[str, Callable[[Card, Sequence[Line]], None]] = {
    "defaultModel": _default_model,
    "multiSignalModel": _multi_signal_model,
    "floatingXSHiggs": _floating_cross_sections,
}


def apply_physics_model(card: Card, name: str | None, options: Sequence[str]) -> None:
    """Give the card its parameters of interest, and each process its strength."""
    if not (model := _MODELS.get((name or "defaultModel").removeprefix(_MODULE))):
        raise InputError(
            f"The physics model '{name}' is not supported; multiSignalModel and floatingXSHiggs "
            f"are. {_AS_MAPS}"
        )
    lines = [Line(f"--PO '{own[:120]}'", 0, list(own.partition("=")[::2])) for own in options]
    model(card, [line for line in lines if line.words[0] != "verbose"])
