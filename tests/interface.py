"""What programs can see of the installed package, as plain data.

scripts/pin_release.py stores this for a release, and test_released.py compares today's with it.
Only public names are used, so that it runs against any release.
"""

import dataclasses
import inspect
import json
import typing

from click.testing import CliRunner

import pyhf_gvm
from pyhf_gvm.cli import cli

SEARCH, TOYS = "examples/search.json", "--ntoys 120 --seed 1"
TOY_BASED = f"--calctype toybased {TOYS}"
LINES = [
    *(
        f"{name} {SEARCH}"
        for name in ("fit", "cls", "limit", "significance", "interval", "gof", "scan", "ranking")
    ),
    *(f"{name} {SEARCH} {TOY_BASED}" for name in ("cls", "limit", "significance", "gof")),
    f"interval examples/muon_g2.yaml {TOY_BASED}",
    f"scan {SEARCH} --values 0,1 --correction bartlett-mc {TOYS}",
    f"region {SEARCH} --parameter JES --points 5",
    f"stress {SEARCH} --sources JES --grid 0,0.3",
    f"stress {SEARCH} --sources ttbar_theory_shower --grid 0,0.6 --quantity limit --threshold 1",
    f"coverage {SEARCH} --ntoys 20 --seed 1",
    f"inspect {SEARCH}",
    f"annotate {SEARCH} --epsilon JES=0.3",
    f"annotate {SEARCH} --epsilon JES=0.3 --as-patch",
    f"strip {SEARCH}",
    "cls stored/background.json --patchset stored/patchset.json",
    "inspect examples/muon_g2.yaml",
    "gof examples/muon_g2.yaml",
    "average examples/outlier.csv",
    "average examples/outlier.csv --fit-epsilon",
    f"average examples/muon_g2.yaml {TOY_BASED}",
    f"fit {SEARCH} --correlations --blind SR --mask CR_W",
    f"limit {SEARCH} --only expected --asimov 0",
    f"cls {SEARCH} --calctype auto --precision 0.3 --seed 1",
    f"breakdown {SEARCH} --group jets=JE*",
    f"yields {SEARCH}",
    f"stress {SEARCH} --sources JES --grid 0,0.3 --quantity significance --blind SR",
    f"cls {SEARCH} --patchset examples/signals.json",
    "inspect examples/masses.csv",
    "average examples/masses.csv",
]


def printed(line):
    result = CliRunner().invoke(cli, line.split())
    assert result.exit_code == 0, f"{line}\n{result.output}"
    return json.loads(result.stdout)


def content_of(thing):
    """What a pickle must keep, as JSON."""
    if isinstance(thing, pyhf_gvm.Workspace):
        # Its rules reach what a patch adds.
        added = {"name": "JEX", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
        step = {"op": "add", "path": "/channels/0/samples/0/modifiers/0", "value": added}
        found = {"spec": thing, "epsilon": thing.with_patches([[step]]).model().epsilon}
    elif isinstance(thing, pyhf_gvm.Model):
        point = [value + 0.01 for value in thing.config.suggested_init()]
        data = thing.expected_data(thing.config.suggested_init())
        found = {"epsilon": thing.epsilon, "logpdf": float(thing.logpdf(point, data)[0])}
    elif isinstance(thing, pyhf_gvm.PatchSet):
        found = {patch.name: patch.patch for patch in thing}
    elif isinstance(thing, pyhf_gvm.Combination):
        changed = pyhf_gvm.average(thing.with_epsilon({"*": 0.2}))
        found = {"spec": thing.to_dict(), "intervals": changed.intervals}
    else:
        found = thing.to_dict() if hasattr(thing, "to_dict") else vars(thing)
    return json.loads(json.dumps({"class": type(thing).__name__, "content": found}))


def key_types(document, path=""):
    """Every place in a JSON document with its type, as in '/warnings[]/code: str'."""
    found = {f"{path}: {type(document).__name__}"}
    if isinstance(document, dict):
        return found.union(*(key_types(v, f"{path}/{k}") for k, v in document.items()))
    if isinstance(document, list):
        return found.union(*(key_types(item, f"{path}[]") for item in document))
    return found


def arguments(function):
    """How each argument may be given, and its default. Shared keywords count as arguments."""
    found = {}
    for position, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        if given.kind is given.VAR_KEYWORD and "Unpack" in str(given.annotation):
            shared = typing.get_args(typing.get_type_hints(function)[name])[0]
            found |= dict.fromkeys(shared.__annotations__, "shared keyword")
        elif given.kind in (given.VAR_KEYWORD, given.VAR_POSITIONAL):
            found[given.kind.description] = "accepted"
        else:
            place = "keyword" if given.kind is given.KEYWORD_ONLY else f"position {position}"
            default = "required" if given.default is given.empty else f"default {given.default!r}"
            found[name] = f"{place}, {default}"
    return found


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pyhf_gvm")


def _members(cls):
    """The public members that we define; pyhf's own come with the base class."""
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    members = {n: getattr(cls, n) for n in sorted(names) if n == "__init__" or n[0] != "_"}
    return {n: arguments(m) if callable(m) else "attribute" for n, m in members.items()}


def _records(hint):
    """The dataclasses that a type names, and those that their fields name."""
    if dataclasses.is_dataclass(hint):
        return {hint}.union(*map(_records, typing.get_type_hints(hint).values()))
    return set().union(*map(_records, typing.get_args(hint)))


def public_objects():
    plots = {f"plot.{name}": getattr(pyhf_gvm.plot, name) for name in pyhf_gvm.plot.__all__}
    return {name: getattr(pyhf_gvm, name) for name in pyhf_gvm.__all__} | plots


def result_classes():
    functions = filter(inspect.isfunction, public_objects().values())
    return set().union(*(_records(typing.get_type_hints(f)["return"]) for f in functions))


def python_names():
    found = {}
    for name, thing in public_objects().items():
        if inspect.isclass(thing):
            bases = {base.__name__: "base class" for base in thing.__mro__[1:-1]}
            found[name] = bases | _members(thing)
        else:
            found[name] = arguments(thing)
    for cls in sorted(result_classes(), key=lambda cls: cls.__name__):
        found[cls.__name__] = {field.name: "field" for field in dataclasses.fields(cls)}
    return found


def _flag(option):
    default = option.to_info_dict()["default"]
    return {
        "takes": "nothing" if getattr(option, "is_flag", False) else option.type.name,
        "repeatable": option.multiple,
        "required": option.required,
        "default": json.loads(json.dumps(default)),
        "choices": dict.fromkeys(getattr(option.type, "choices", ()), "accepted"),
    }


def command_flags():
    return {
        name: {
            "FILE" if flag == "workspace" else flag: _flag(option)
            for option in command.params
            for flag in option.opts
        }
        for name, command in {"": cli, **cli.commands}.items()
    }
