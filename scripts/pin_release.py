"""Record what a release promises: its interface, and files as it writes them.

    python scripts/pin_release.py CHECKOUT tests/releases/COMMIT

Run it in an environment in which that release is installed, with its extra 'test'. CHECKOUT is
a checkout of the release. tests/end_to_end/test_released.py holds later versions to the record.
What the record has already is kept, so a wider script only adds to it.
"""

import json
import os
import pickle
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pyhf
from click.testing import CliRunner

import pyhf_gvm
from pyhf_gvm.cli import cli

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import interface
import release_inputs

TOYS = "stored/workspace.json --calctype toybased"
CHECKPOINTS = {
    "cls": f"cls {TOYS} --ntoys 600",
    "limit": f"limit {TOYS} --ntoys 150",
    "significance": f"significance {TOYS} --ntoys 600 --fix mu_W=0.8",
    "minuit": f"significance {TOYS} --ntoys 30 --fix mu_W=0.8 --optimizer minuit",
    "interval": "interval stored/combination.json --calctype toybased --ntoys 600",
    "cut_off": f"cls {TOYS} --ntoys 1200 --test-poi 0.8",
}
TABLE = """\
Experiment,value,stat,syst,epsilon,method
ATLAS,172.69,0.25,0.41,0.3,template
CMS,171.77,0.04,0.37,0,profile
D0,174.95,0.40,0.64,0.5,matrix element
"""
MORE_CHECKPOINTS = {
    "table": "average stored/table.csv --calctype toybased --ntoys 100",
    "table_gof": "gof stored/table.csv --calctype toybased --ntoys 100 --fix y3=0.5",
    "precise_cls": "cls stored/workspace.json --precision 0.2",
    "precise_limit": "limit stored/workspace.json --calctype auto --precision 0.3",
    "precise_significance": "significance examples/excess.json --precision 0.2",
    "precise_interval": "interval stored/workspace.json --precision 0.2",
    "pooled_card_limit": "limit stored/converted_card.json --precision 0.2",
    "pooled_card_cls": "cls examples/datacard/card.txt --precision 0.2",
    "card_significance": "significance stored/converted_card.json --precision 0.2",
    "card_stress": "stress stored/converted_card.json --quantity gof --grid 0,0.3 --sources lumi "
    "--calctype toybased --ntoys 50",
}
# Models in other formats, which 'convert' stores as workspaces of schema 1.1.0.
CONVERTED = {
    "card": "examples/datacard/card.txt",
    "norm_card": "cases/datacards/own-norm/card.txt",
    "hs3": "examples/model.hs3.json",
    "xml": "examples/histfactory/top.xml",
    "formulas": "cases/histfactory/own_expression/top.xml",
    "constraints": "cases/histfactory/own_constraint_terms/top.xml",
    "interpolations": "cases/histfactory/own_interp_norm2_histo4/model.hs3.json",
}
ANSWERS = [
    *("best_fit", "intervals", "twice_nll", "CLs_obs", "CLs_exp", "limit_obs", "limit_exp"),
    *("significance", "expected_significance", "ndof"),
]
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


def takes(line):
    """Whether this release answers it."""
    return CliRunner().invoke(cli, line.split()).exit_code == 0


def run(line):
    assert takes(line), line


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


def store_converted():
    """The lines that read them again. A release without 'convert' has none."""
    lines = []
    for name, path in CONVERTED.items():
        stored = f"stored/converted_{name}.json"
        if takes(f"convert {path} --epsilon *=0.2 --output-file {stored}"):
            lines += [f"{command} {stored}" for command in ("cls", "inspect")]
    return lines


def checkpoints(lines):
    """Each with the line that resumes it, and the result of the unbroken run."""
    found = {}
    for name, line in lines.items():
        line += f" --checkpoint stored/{name}.jsonl"
        if takes(f"{line} --seed 5"):
            found[name] = {"line": line, "result": interface.printed(line)}
    return found


def store_checkpoints():
    found = checkpoints(CHECKPOINTS)
    # As a kill leaves it: one set of toys whole, the other in the middle of its second chunk.
    lines = Path("stored/cut_off.jsonl").read_bytes().splitlines(keepends=True)
    Path("stored/cut_off.jsonl").write_bytes(b"".join(lines[:-2]) + lines[-2][:700])
    return found


def to_pickle():
    """An object of each public class, and a result of each function."""
    space = pyhf_gvm.Workspace.read("stored/plain.json").with_epsilon({"JE?": 0.3})
    model, table = space.model(), pyhf_gvm.Combination.read("stored/table.csv")
    data, toys = space.data(model), {"calctype": "toybased", "ntoys": 100, "seed": 1}
    patchset = pyhf_gvm.PatchSet(json.loads(Path("stored/patchset.json").read_text()))
    found = {"Workspace": space, "Model": model, "PatchSet": patchset, "table": table}
    found["Combination"] = pyhf_gvm.Combination.read("stored/combination.json")
    found["curve"] = pyhf_gvm.Combination([1, 3, 4], 0.5, syst=0.2, x=[0, 1, 2], degree=1)
    found["hypotest"] = pyhf_gvm.hypotest(1.0, data, model, **toys)
    found["average"], found["fit_epsilon"] = pyhf_gvm.average(table), pyhf_gvm.fit_epsilon(table)
    keywords = {
        **{name: {} for name in ("fit", "upper_limit", "significance", "interval", "scan")},
        **{name: {} for name in ("goodness_of_fit", "ranking", "breakdown", "yields")},
        "stress": {"sources": "JES", "grid": [0, 0.3]},
        "region": {"parameters": ["JES"], "points": 5},
        "coverage": {"ntoys": 20, "seed": 1},
    }
    for name in keywords.keys() & pyhf_gvm.__all__:
        found[name] = getattr(pyhf_gvm, name)(data, model, **keywords[name])
    if "report" in pyhf_gvm.__all__:
        grid = release_inputs.support.signal_points(space, [0.5, 1, 2], [1, 2])
        found["signal_grid"] = pyhf_gvm.signal_grid(space, grid, quantity="cls")
        found["blind"] = pyhf_gvm.fit(space, blind="SR", correlations=True)
        found["auto"] = pyhf_gvm.interval(table, calctype="auto", precision=0.3, seed=1)
        found["report"] = replace(pyhf_gvm.report(table, calctype="asymptotics"), html="<p>")
    if Path("stored/converted_card.json").exists():
        converted = pyhf_gvm.Workspace.read("stored/converted_card.json")
        found |= {"converted": converted, "converted_model": converted.model()}
        found["pooled_limit"] = pyhf_gvm.upper_limit(converted, precision=0.2, seed=1)
    return found


def store_pickles():
    """With what each must still hold."""
    things = dict(sorted(to_pickle().items()))
    for name, thing in things.items():
        Path(f"stored/{name}.pickle").write_bytes(pickle.dumps(thing, protocol=4))
    return {name: interface.content_of(thing) for name, thing in things.items()}


def generated():
    """The inputs that this release reads, with the numbers that it gives for them."""
    found = {}
    for name, content, lines in release_inputs.inputs():
        Path(name).write_text(content, "utf-8")
        results = {line: interface.printed(line) for line in filter(takes, lines)}
        answers = {line: {k: r[k] for k in ANSWERS if k in r} for line, r in results.items()}
        if answers:
            found[name] = {"content": content, "answers": answers}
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
        shutil.copytree(checkout / "tests" / "cases", "cases")
        Path("stored").mkdir()
        store_workspaces()
        store_patchset()
        store_combination()
        Path("stored/table.csv").write_text(TABLE)
        readers = READERS + store_converted()
        record = {
            "python": interface.python_names(),
            "flags": interface.command_flags(),
            "json_keys": {
                line: sorted(interface.key_types(interface.printed(line)))
                for line in filter(takes, interface.LINES)
            },
            "warning_codes": warning_codes(checkout / "docs" / "commands.md"),
            "results": {line: interface.printed(line) for line in readers},
            "checkpoints": store_checkpoints(),
            "more_checkpoints": checkpoints(MORE_CHECKPOINTS),
            "pickles": store_pickles(),
            "generated": generated(),
        }
        (target / "stored").mkdir(parents=True, exist_ok=True)
        for path in Path("stored").iterdir():
            if not (target / path).exists():
                shutil.copy(path, target / path)
        for name, part in record.items():
            if not (target / f"{name}.json").exists():
                write(target / f"{name}.json", part)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
