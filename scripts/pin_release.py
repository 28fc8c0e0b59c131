"""Record what a release promises: its interface, and files as it writes them.

    python scripts/pin_release.py CHECKOUT tests/releases/COMMIT

Run it in an environment in which that release is installed, with its extra 'plot'. CHECKOUT is
a checkout of the release. tests/test_released.py holds every later version to the record.
"""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pyhf
from click.testing import CliRunner

import pyhf_gvm
from pyhf_gvm.cli import cli

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import interface

TOYS = "stored/workspace.json --calctype toybased"
CHECKPOINTS = {
    "cls": f"cls {TOYS} --ntoys 600",
    "limit": f"limit {TOYS} --ntoys 150",
    "significance": f"significance {TOYS} --ntoys 600 --fix mu_W=0.8",
    "minuit": f"significance {TOYS} --ntoys 30 --fix mu_W=0.8 --optimizer minuit",
    "interval": "interval stored/combination.json --calctype toybased --ntoys 600",
    "cut_off": f"cls {TOYS} --ntoys 1200 --test-poi 0.8",
}
READERS = [
    "cls stored/workspace.json",
    "inspect stored/workspace.json",
    "cls stored/plain.json -p stored/epsilon_patch.json",
    "cls stored/plain.json --epsilon-file stored/epsilon.json",
    "average stored/combination.json",
    "inspect stored/combination.json",
]


def write(path, document):
    Path(path).write_text(json.dumps(document, indent=1) + "\n")


def run(line):
    result = CliRunner().invoke(cli, line.split())
    assert result.exit_code == 0, result.output


def store_workspaces():
    spec = json.loads(Path(interface.SEARCH).read_text())
    group = {"name": "jets", "parameters": ["JES", "JER"], "epsilon": 0.3}
    group["correlation"] = [[1, 0.5], [0.5, 1]]
    spec["measurements"][0]["config"]["epsilon_groups"] = [group]
    write("grouped.json", spec)
    run("annotate grouped.json --epsilon staterror_SR[1]=20% --output-file stored/workspace.json")
    run(f"strip {interface.SEARCH} --output-file stored/plain.json")
    write("stored/epsilon.json", {"*": "10%", "JE?": "bad", "*theory*": 0.5, "staterror/*": 0.2})
    run(
        "annotate stored/plain.json --epsilon-file stored/epsilon.json --as-patch "
        "--output-file stored/epsilon_patch.json"
    )


def store_patchset():
    spec = json.loads(Path("stored/plain.json").read_text())
    patch = []
    for number, channel in enumerate(spec["channels"]):
        for signal in [s for s in channel["samples"] if s["name"] == "signal"]:
            channel["samples"].remove(signal)
            patch.append({"op": "add", "path": f"/channels/{number}/samples/0", "value": signal})
    metadata = {
        "description": "one signal point",
        "digests": {"sha256": pyhf.utils.digest(spec)},
        "labels": ["mass"],
        "references": {"hepdata": "ins0000000"},
    }
    patches = [{"metadata": {"name": "m100", "values": [100]}, "patch": patch}]
    write("stored/background.json", spec)
    write("stored/patchset.json", {"metadata": metadata, "patches": patches, "version": "1.0.0"})


def store_combination():
    correlation = [[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]]
    sources = [
        {"name": "JES", "shifts": [0.5, 0.4, -0.1], "correlation": correlation, "epsilon": 0.3},
        {"name": "radiation", "shifts": {"A": 0.2, "C": 0.3}, "variance": "independent"},
    ]
    combination = pyhf_gvm.Combination(
        [172.3, 173.4, 172.6], 0.4, syst=0.2, epsilon=0.4, names=list("ABC"), sources=sources
    )
    write("stored/combination.json", combination.to_dict())


def store_checkpoints():
    """Each with the line that resumes it, and the result of the unbroken run."""
    found = {}
    for name, line in CHECKPOINTS.items():
        line += f" --checkpoint stored/{name}.jsonl"
        found[name] = {"line": line, "result": interface.printed(f"{line} --seed 5")}
    # As a kill leaves it: one set of toys whole, the other in the middle of its second chunk.
    lines = Path("stored/cut_off.jsonl").read_bytes().splitlines(keepends=True)
    Path("stored/cut_off.jsonl").write_bytes(b"".join(lines[:-2]) + lines[-2][:700])
    return found


def warning_codes(manual):
    table = manual.read_text("utf-8").split("## Warnings")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return sorted(re.findall(r"`([\w-]+)`", " ".join(cells)))


def main(checkout, target):
    checkout, target = Path(checkout).resolve(), Path(target).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        shutil.copytree(checkout / "examples", "examples")
        Path("stored").mkdir()
        store_workspaces()
        store_patchset()
        store_combination()
        record = {
            "python": interface.python_names(),
            "flags": interface.command_flags(),
            "json_keys": {
                line: sorted(interface.key_types(interface.printed(line)))
                for line in interface.LINES
            },
            "warning_codes": warning_codes(checkout / "docs" / "commands.md"),
            "results": {line: interface.printed(line) for line in READERS},
            "checkpoints": store_checkpoints(),
        }
        shutil.copytree("stored", target / "stored")
        for name, part in record.items():
            write(target / f"{name}.json", part)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
