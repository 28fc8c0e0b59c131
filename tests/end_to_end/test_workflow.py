"""Tables, plots, editing commands and signal grids."""

import json

import jsonpatch
import pyhf
import pytest
from matplotlib.text import Text
from support import EXAMPLE, SHARED, built, example, normsys, realdata, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.formats.files import read_json

ODD = [r"$\undefined{$", "_hidden $5 and $6"]
OUTLIER = EXAMPLE.with_name("outlier.csv")


def odd_names():
    background = sample("b", [50, 60], normsys(ODD[0], 1.1, epsilon=0.4), normsys(ODD[1], 1.05))
    return workspace([70, 64], signal([10, 2]), background)


@pytest.mark.parametrize(
    ("line", "file", "start"),
    [
        (["scan", "--parameter", ODD[0]], "plot.png", b"\x89PNG"),
        (["limit"], "plot.pdf", b"%PDF"),
        (["stress", "--threshold", "1"], "plot.SVG", b"<?xml"),
        (["ranking"], "plot.png", b"\x89PNG"),
        (["region", "--parameter", ODD[0], "--points", "9"], "plot.png", b"\x89PNG"),
        (["coverage", "--parameter", ODD[0], "--ntoys", "30"], "plot.png", b"\x89PNG"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_plots_and_tables(command, saved, tmp_path, line, file, start):
    result = command.run(*line, saved(odd_names()), "--plot", tmp_path / file, "--format", "table")
    assert result.exit_code == 0, result.output
    assert (tmp_path / file).read_bytes().startswith(start)
    assert f"{ODD[0]}=0.4" in result.stdout
    assert '"method"' not in result.stdout


def test_names_are_drawn_as_text():
    arguments = built(odd_names())
    average = pyhf_gvm.average(pyhf_gvm.Combination([1, 2], 1, names=ODD))
    plot = pyhf_gvm.plot
    for figure in (
        plot.stress(pyhf_gvm.stress(*arguments, grid=[0, 0.3])),
        plot.ranking(pyhf_gvm.ranking(*arguments)),
        plot.average(average),
    ):
        figure.draw_without_rendering()
        literal = {text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()}
        assert set(ODD) <= literal


def test_the_gaussian_result_is_drawn_beside_ours(command, tmp_path):
    command.json("average", OUTLIER, "--plot", tmp_path / "average.svg")
    drawn = (tmp_path / "average.svg").read_text(encoding="utf-8")
    assert "10.75 +0.79" in drawn
    assert "Gaussian (ε = 0): 12.00 ± 0.63" in drawn


@pytest.mark.parametrize("name", ["fit", "cls", "significance", "interval", "gof", "average"])
def test_tables_show_the_numbers(command, name):
    file = OUTLIER if name == "average" else EXAMPLE
    text = command.run(name, file, "--format", "table").stdout
    numbers = [value for value in command.json(name, file).values() if isinstance(value, float)]
    assert numbers
    assert all(f"{number:.6g}" in text for number in numbers)


def test_inspect_tells_where_each_epsilon_came_from(command, saved):
    spec = example()
    spec["measurements"][0]["config"]["parameters"][0]["epsilon"] = 0.1
    arguments = ["--epsilon-file", saved({"JE*": 0.2}, "rules.json"), "--epsilon", "JER=bad"]
    found = {s["name"]: s for s in command.json("inspect", saved(spec), *arguments)["sources"]}
    for name, epsilon, origin in [
        ("JES", 0.2, "rules.json: rule 'JE*'"),
        ("JER", 0.3, "--epsilon rule 'JER'"),
        ("lumi", 0.1, "of the measurement"),
        ("ttbar_theory_shower", 0.6, "channel 'SR', sample 'ttbar'"),
    ]:
        assert found[name]["epsilon"] == epsilon
        assert origin in found[name]["origin"]
    assert (found["btag"]["epsilon"], found["btag"]["origin"]) == (0, None)
    assert "mu" not in found
    assert command.json("inspect", OUTLIER)["sources"][0]["origin"] == "the file"


def test_annotate_and_strip(command, saved):
    plain = command.json("strip", EXAMPLE)
    assert pyhf.Workspace(plain).model().config.poi_name == "mu"
    path, rules = saved(plain), ["--epsilon", "*=0.3", "--epsilon", "staterror_SR[1]=0.2"]
    annotated = command.json("annotate", path, *rules)
    patch = command.json("annotate", path, *rules, "--as-patch")
    assert jsonpatch.apply_patch(plain, patch) == annotated
    assert json.dumps(command.json("strip", stdin=json.dumps(annotated))) == json.dumps(plain)
    wanted = command.json("cls", path, *rules)
    assert command.json("cls", stdin=json.dumps(annotated)) == wanted
    assert command.json("cls", path, "-p", saved(patch, "patch.json")) == wanted


@pytest.fixture
def grid(saved):
    background = workspace([55], sample("b", [50], normsys("s", 1.1)))

    def point(name, data):
        added = {
            "op": "add",
            "path": "/channels/0/samples/-",
            "value": signal(data, normsys("acc", 1.2)),
        }
        return {"metadata": {"name": name, "values": [name]}, "patch": [added]}

    digests, references = {"sha256": pyhf.utils.digest(background)}, {"hepdata": "ins0000000"}
    patchset = {
        "metadata": {
            "description": "",
            "digests": digests,
            "labels": ["m"],
            "references": references,
        },
        "patches": [point("light", [30]), point("broken", [1, 2]), point("heavy", [10])],
        "version": "1.0.0",
    }
    background["channels"][0]["samples"][0]["modifiers"][0]["epsilon"] = 0.5
    return [
        saved(background),
        "--patchset",
        saved(patchset, "patchset.json"),
        "--epsilon",
        "acc=0.3",
    ]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failed_signal_point_does_not_stop_the_others(command, grid, jobs):
    result = command.run("cls", *grid, "--jobs", jobs)
    assert result.exit_code == 1
    assert "1 of 3 signal points failed" in result.stderr
    light, broken, heavy = json.loads(result.stdout)["points"]
    assert "has 2 bins" in broken["error"]
    assert light["result"]["epsilon"] == {"s": 0.5, "acc": 0.3}
    assert heavy["result"] == command.json("cls", *grid, "--name", "heavy")


def test_patchset_refusals(command, grid):
    assert "Did you mean 'heavy'" in command.refusal("cls", *grid, "--name", "heavi")
    assert "another workspace" in command.refusal("cls", EXAMPLE, *grid[1:])
    assert "--patchset" in command.refusal("cls", grid[0], "-p", grid[2])
    assert "with -p" in command.refusal("cls", grid[0], "--patchset", grid[0])
    assert "heavy" in command.run("fit", *grid, "--format", "table").stdout


@realdata
@pytest.mark.parametrize(
    ("case", "flags", "whole"),
    [
        (
            "3L_eRJR",
            ["--patchset", "patchset.json.gz", "--name", "ERJR_300p0_100p0"],
            "atlas_3L_eRJR",
        ),
        ("sbottom_A", ["-p", "patch.sbottom_1300_205_60.json.gz"], "atlas_sbottom_A"),
    ],
)
def test_published_patches(command, saved, case, flags, whole):
    folder = SHARED / "workspaces" / "patched" / case
    background, flags = folder / "BkgOnly.json.gz", [flags[0], folder / flags[1], *flags[2:]]
    rules = ["--epsilon", "*JE[RT]*=0.3"]
    wanted = command.json("cls", SHARED / "workspaces" / f"{whole}.json.gz", *rules)
    annotated = saved(command.json("annotate", background, *rules))
    for arguments in ([background, *rules], [annotated]):
        result = command.json("cls", *arguments, *flags)
        assert result["epsilon"] == wanted["epsilon"]
        assert result["CLs_obs"] == pytest.approx(wanted["CLs_obs"], rel=1e-6)
    assert pyhf.utils.digest(command.json("strip", annotated)) == pyhf.utils.digest(
        read_json(background)
    )
