"""The commands and code of the manual and of --help run as printed."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import manual
import pytest
from support import EXAMPLE, ROOT

import pyhf_gvm
from pyhf_gvm.cli import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(bash|python|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def run(command, line):
    program, *arguments = shlex.split(line)
    if program == "echo":
        Path(arguments[2]).write_text(arguments[0])
        return
    result = command.run(*arguments)
    assert (program, result.exit_code) == ("pyhf-gvm", 0), f"{line}\n{result.output}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_blocks_run(command, saved, page):
    names = {}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            assert command.json("average", saved(text, "input.yaml"))["intervals"]
        else:
            for line in text.replace("\\\n", "").splitlines():
                run(command, line)


def words(lines, tolerance):
    """With numbers that need only be close, and whatever the spaces that they take."""
    parts = re.split(r"(-?\d+\.?\d*(?:e[-+]\d+)?)", "\n".join(lines))
    numbers = [float(part) for part in parts[1::2]]
    texts = [part.split() for part in parts[::2]]
    return texts, pytest.approx(numbers, **tolerance) if tolerance else numbers


def compare_the_toys(printed, shown):
    """Check the result from toys and its error, and return the lines that follow those."""
    start = next(i for i, line in enumerate(shown[1:]) if "_error " in line)
    (value, error), (wanted, quoted) = (
        [float(line.split()[1]) for line in lines[start : start + 2]] for lines in (printed, shown)
    )
    # Another processor rounds differently, which moves a few toys.
    assert value == pytest.approx(wanted, abs=0.5 * quoted)
    assert error == pytest.approx(quoted, rel=0.2)
    assert words(printed[:start], None) == words(shown[:start], {"rel": 0.03, "abs": 0.1})
    return printed[start + 2 :], shown[start + 2 :]


@pytest.mark.parametrize(
    "name", [p.name for p in PAGES if manual.CONSOLE.search(p.read_text("utf-8"))]
)
def test_commands_print_what_the_manual_shows(name):
    text = (ROOT / "docs" / name).read_text("utf-8")
    for line, shown in (s for block in manual.CONSOLE.findall(text) for s in manual.steps(block)):
        printed = manual.printed(line)
        if "--seed" in line:
            printed, shown = compare_the_toys(printed, shown)
        assert words(printed, None) == words(shown, {"rel": 1e-3}), line
    for figure in re.findall(r"\(figures/(.*?)\)", text):
        assert Path(figure).exists()


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
                ], page.name


def test_every_public_name_is_in_the_manual():
    python, commands = ((ROOT / "docs" / f"{p}.md").read_text("utf-8") for p in ("api", "commands"))
    assert [name for name in pyhf_gvm.__all__ if f"pyhf_gvm.{name}\n" not in python] == []
    assert [name for name in cli.commands if f"| `{name}` |" not in commands] == []


def test_every_warning_is_in_the_manual():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    codes = set(re.findall(r'(?:notices\.add|Notice|\.warn)\(\s*"([a-z-]+)"', source))
    commands = (ROOT / "docs" / "commands.md").read_text("utf-8")
    assert len(codes) > 20
    assert [code for code in codes if f"`{code}`" not in commands] == []


def test_numbers_in_the_prose(command):
    readme = (ROOT / "README.md").read_text("utf-8")
    assert f'"CLs_obs": {command.json("cls", EXAMPLE)["CLs_obs"]:.3f}' in readme
    assert f"CLs is {command.json('cls', EXAMPLE, '--epsilon', '*=0')['CLs_obs']:.3f}" in readme
    limit = command.json("limit", EXAMPLE, "--epsilon", "*=0")["limit_obs"]
    assert f"μ < {limit:.2f}" in (ROOT / "docs" / "tutorial.md").read_text("utf-8")


@pytest.mark.parametrize("name", cli.commands)
def test_help_example_runs(command, name):
    shutil.copy(EXAMPLE, "workspace.json")
    shutil.copy("examples/outlier.csv", "measurements.csv")
    run(command, re.search(r"Example:\s+(.*)", command.run(name, "--help").stdout)[1])


def test_citation(command):
    assert "Eur. Phys. J. C 79 (2019) 133" in command.run("--cite").stdout


def test_the_papers_cases_are_drawn():
    line = [sys.executable, "examples/papers.py", "figures"]
    assert "10.75" in subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert len(list(Path("figures").glob("*.png"))) == 3
