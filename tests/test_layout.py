"""Imports run one way, in the order of the table in docs/architecture.md."""

import re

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
