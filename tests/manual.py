"""The ``console`` blocks of the manual: commands, each followed by what it prints.

test_docs.py checks them, and scripts/refresh_manual.py writes them.
"""

import re
import shlex
from pathlib import Path

from click.testing import CliRunner

from pyhf_gvm.cli import cli

CONSOLE = re.compile(r"^```console\n(.*?)^```", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:[^$\n].*\n|\n)*)", re.MULTILINE)
_WIDTH = 98


def steps(block):
    """(the command as it is typed, the lines that it is said to print)."""
    return [(command, text.splitlines()) for command, text in _STEP.findall(block)]


def printed(command):
    """First the warnings, cut short, and then the output."""
    program, *words = shlex.split(command.replace("\\\n", ""))
    if program == "echo":
        Path(words[2]).write_text(words[0])
        return []
    if program == "cat":
        return Path(words[0]).read_text("utf-8").splitlines()
    pattern = words[-1] if "|" in words else ""
    result = CliRunner().invoke(cli, words[: words.index("|")] if pattern else words)
    assert (program, result.exit_code) == ("pyhf-gvm", 0), f"{command}\n{result.output}"
    lines = [line for line in result.stdout.splitlines() if re.search(pattern, line)]
    warnings = [line[:_WIDTH].rpartition(" ")[0] + " …" for line in result.stderr.splitlines()]
    return warnings + lines
