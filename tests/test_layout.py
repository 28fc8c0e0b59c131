"""Imports run one way, in the order of the table in docs/architecture.md, and are declared."""

import ast
import re
import sys
from importlib import metadata

from support import ROOT


def test_imports_run_one_way():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    package, upward = ROOT / "src" / "pyhf_gvm", set()
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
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
    provided_by = {"yaml": "pyyaml", "distributed": "dask", "llvmlite": "numba"}
    imported = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    outside = imported - sys.stdlib_module_names - {"pyhf_gvm"}
    assert {provided_by.get(name, name) for name in outside} <= declared
