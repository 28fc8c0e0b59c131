"""HistFactory XML: where files are found, its defaults as in ROOT 6.40, and what is refused."""

import shutil
import sys

import numpy as np
import pytest
import uproot
from support import ROOT, problem_of, without_input_warnings

import pyhf_gvm

EXAMPLE = ROOT / "examples" / "histfactory"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "analysis")


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_paths_as_in_root_or_beside_the_file(command, folder, monkeypatch):
    wanted = command.json("fit", EXAMPLE / "top.xml")
    for name in ("config", "data"):
        (folder / name).mkdir()
    for path in folder.glob("*.xml"):
        text = path.read_text().replace("<Input>", "<Input>./config/")
        (folder / "config" / path.name).write_text(
            text.replace('"histograms', '"./data/histograms')
        )
        path.unlink()
    (folder / "histograms.root").rename(folder / "data" / "histograms.root")
    assert command.json("fit", folder / "config" / "top.xml") == wanted
    change(folder / "config" / "SR.xml", '"./data', '"/a/disk/that/is/gone/data')
    monkeypatch.chdir(folder)
    assert "is read in its place" in command.run("fit", "config/top.xml").stderr
    piped = command.json("fit", stdin=(folder / "config" / "top.xml").read_text())
    assert without_input_warnings(piped) == wanted != piped


def test_a_file_in_the_working_directory_wins_and_is_told(command, folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert "from the working directory" in command.run("fit", EXAMPLE / "top.xml").stderr


def test_a_modifier_has_the_path_of_its_sample(command, folder):
    wanted = command.json("fit", folder / "top.xml")
    text = (folder / "SR.xml").read_text().replace(' HistoPath="SR"', ' HistoPath="CR"')
    for tag in ("<Sample", "<Data"):
        text = text.replace(tag, f'{tag} HistoPath="/SR/"')
    (folder / "SR.xml").write_text(text)
    assert command.json("fit", folder / "top.xml") == wanted


def test_defaults_and_settings(folder):
    change(
        folder / "CR.xml", '<StatErrorConfig RelErrorThreshold="0" ConstraintType="Poisson"/>', ""
    )
    change(folder / "SR.xml", 'Name="fakes"', 'Name="fakes" NormalizeByTheory="False"')
    setting = '<ParamSetting Const="True" Val="0.5">alpha_JES</ParamSetting><POI>'
    change(folder / "top.xml", "<POI>", setting)
    workspace = pyhf_gvm.Workspace.read(folder / "top.xml")
    problem = problem_of(workspace)
    held = {problem.names[i]: problem.start[0, i] for i in np.flatnonzero(~problem.floating)}
    assert held == {"JES": 0.5, "staterror_CR[0]": 1, "staterror_CR[1]": 1}
    assert "lumi" not in [
        own["name"] for own in workspace["channels"][0]["samples"][2]["modifiers"]
    ]


def test_measurements_and_data_are_chosen(command, folder):
    second = '<Measurement Name="other" Lumi="2" LumiRelErr="0"><POI>mu_top</POI></Measurement>'
    change(folder / "top.xml", "</Combination>", second + "</Combination>")
    for name in ("SR", "CR"):
        change(folder / f"{name}.xml", "<Stat", '<Data Name="mc" HistoName="top"/><Stat')
    assert "'search', 'other'" in command.run("fit", folder / "top.xml").stderr
    found = command.json("convert", folder / "top.xml", "--measurement", "other", "--data", "mc")
    assert found["measurements"][0]["config"]["poi"] == "mu_top"
    assert found["observations"][0]["data"] == [38, 17, 4.5]
    assert "'obsData', 'mc'" in command.refusal("fit", folder / "top.xml", "--data", "x")


def test_a_channel_without_data_can_be_blinded(command, folder):
    wanted = command.json("cls", folder / "top.xml", "--blind", "SR")
    change(folder / "SR.xml", '<Data HistoName="data"/>', "")
    assert "--blind SR" in command.refusal("cls", folder / "top.xml")
    assert command.json("cls", folder / "top.xml", "--blind", "SR") == wanted


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("SR", '"top_JES_up"', '"top_JES_Up"', "SR.xml: line 11, HistoSys 'JES': "),
        (
            "SR",
            '"top_JES_up"',
            '"top_JES_Up"',
            "no histogram 'SR/top_JES_Up'. Did you mean 'top_JES_up'",
        ),
        (
            "SR",
            'HistoName="fakes"',
            'HistoName="fakes" HistoPath="CR"',
            "has 2 bins, but the channel has 3",
        ),
        ("SR", 'HistoName="data"', 'HistoName="SR" HistoPath=""', "not a histogram"),
        ("SR", "<OverallSys", "<OverallSyst", "is unknown inside a Sample"),
        ("SR", 'High="1.15"', 'High="1,15"', "no finite number"),
        ("SR", 'High="1.15"', 'Hi="1.15"', "the attribute 'Hi' is unknown"),
        ("SR", "histograms.root", "other.root", "there is no file 'other.root'"),
        ("SR", "histograms.root", "top.xml", "is no ROOT file"),
        ("SR", "histograms.root", "root://host//a.root", "not a local file"),
        ("SR", 'Name="JES"', 'Name="JES&version;"', "entity 'version'"),
        ("top", '.dtd">', '.dtd" [<!ENTITY x SYSTEM "SR.xml">]>', "entity 'x'"),
        ("top", "<POI>", "<POI>" + "<a>" * 50, "nested more than"),
        ("top", "</POI>", "", "not valid XML at line 7"),
        (
            "top",
            "<POI>",
            '<ConstraintTerm Type="Gamma">JES</ConstraintTerm><POI>',
            "Gamma constraint term, as on 'JES'",
        ),
        (
            "top",
            "<Input>",
            '<Function Name="f" Expression="1/2*x" Dependents="x[1]"/><Input>',
            "ROOT rounds",
        ),
    ],
)
def test_refusals(command, folder, name, old, new, message):
    change(folder / f"{name}.xml", old, new)
    assert message in command.refusal("fit", folder / "top.xml")


def test_other_files_of_the_folder_are_explained(command, folder):
    assert "top-level file" in command.refusal("fit", folder / "SR.xml")
    assert "without a RooWorkspace" in command.refusal("fit", folder / "histograms.root")
    assert "also an input" in command.refusal(
        "fit", folder / "top.xml", "--output-file", folder / "SR.xml"
    )


def test_the_first_cycle_that_is_listed_is_read(command, folder):
    with uproot.update(folder / "histograms.root") as file:
        file["SR/data"] = np.array([1.0, 2, 3]), np.arange(4.0)
    with uproot.open(folder / "histograms.root") as file:
        first = next(key for key in file["SR"].keys() if key.startswith("data;"))  # noqa: SIM118
        wanted = file["SR"][first].values().tolist()
    assert command.json("convert", folder / "top.xml")["observations"][0]["data"] == wanted


def test_without_uproot(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "uproot", None)
    assert "pip install 'pyhf-gvm[root]'" in command.refusal("fit", EXAMPLE / "top.xml")
