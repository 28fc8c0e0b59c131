"""The code is laid out as docs/architecture.md says, and what is public explains itself."""

import ast
import inspect
import re
import sys
from dataclasses import fields
from importlib import metadata

import interface
import pytest
from support import ROOT

from pyhf_gvm.calibration.methods import METHODS

PACKAGE = ROOT / "src" / "pyhf_gvm"
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_imports_run_one_way():
    rows = re.findall(r"^\| (`.*?) \|", ARCHITECTURE, re.M)
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imports = re.findall(
            r"^\s*from pyhf_gvm(?:\.| import )(\w+)", path.read_text("utf-8"), re.M
        )
        for other in set(imports) & level.keys() - {own}:
            if not own.startswith("__") and level[other] <= level[own]:
                upward.add((own, other))
    assert not upward


def test_every_import_is_a_declared_dependency():
    def plain(name):
        return name.lower().replace("-", "_")

    declared = {plain(re.match(r"[\w-]+", line)[0]) for line in metadata.requires("pyhf-gvm")}
    # Installed under another name, or as a part of one that is declared.
    provided_by = {"yaml": "pyyaml", "distributed": "dask"}
    imported = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    outside = imported - sys.stdlib_module_names - {"pyhf_gvm"}
    assert {provided_by.get(name, name) for name in outside} <= declared


def test_only_the_likelihood_asks_for_its_own_classes():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    inside = {path for path in sources if path.parent.name == "likelihood"}
    classes = {own for path in inside for own in re.findall(r"^class (\w+)", sources[path], re.M)}
    outside = re.sub(r"h5py\.\w+", "", "".join(sources[path] for path in sources.keys() - inside))
    asked = set(re.findall(r"\w+", " ".join(re.findall(r"isinstance\([^,]*,([^)]*)", outside))))
    assert "BinnedYields" in classes
    assert not classes & asked


def test_only_the_methods_know_their_names():
    names = METHODS.keys() - {"none"} | {"asymptotics"}  # a constraint can be "none" too
    comparing = set()
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        for test in (node for node in nodes if isinstance(node, ast.Compare | ast.MatchValue)):
            if any(isinstance(own, ast.Constant) and own.value in names for own in ast.walk(test)):
                comparing.add(path.relative_to(PACKAGE).as_posix())
    assert comparing == {"calibration/methods.py"}


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+/\w+\.py)`", ARCHITECTURE)
    assert named
    assert [
        name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())
    ] == []


@pytest.mark.parametrize("name", interface.public_objects())
def test_help_names_every_keyword_and_has_an_example(name):
    thing = interface.public_objects()[name]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        assert thing.__doc__
        return
    keywords = [key for key in interface.arguments(thing) if " " not in key]
    assert [key for key in keywords if f"    {key}: " not in thing.__doc__] == []
    assert ">>> " in thing.__doc__


@pytest.mark.parametrize(
    "cls", sorted(interface.result_classes(), key=str), ids=lambda cls: cls.__name__
)
def test_help_names_every_field_of_a_result(cls):
    text = "".join(base.__doc__ for base in cls.__mro__)
    names = [field.name.removesuffix("_error") for field in fields(cls)]
    assert [name for name in names if f"    {name}: " not in text] == []
