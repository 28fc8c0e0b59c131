"""XML and HS3 files that were chosen to break the readers, with the values of ROOT."""

import json
import shutil

import pytest
from formats.test_awkward_cards import DIFFERS, SUSPECT, told
from formats.test_datacards import yields
from formats.test_xml import change
from support import ROOT, codes, problem_of

import pyhf_gvm

CASES = ROOT / "tests" / "cases" / "awkward_histfactory"
XS = '<OverallSys Name="xs" High="1.3" Low="0.8"/>'


def document(name):
    return json.loads((CASES / f"{name}.json").read_text())


def modifier_of(content):
    return content["distributions"][0]["samples"][1]["modifiers"][0]


def written_by_root(content, version):
    content["metadata"]["packages"] = [{"name": "ROOT", "version": version}]
    return content


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(CASES, tmp_path / "cases")


@pytest.mark.parametrize(
    ("name", "sigma", "code"),
    [
        ("lumi_new.json", 3.25, None),
        ("lumi_old.json", 3.25, None),
        ("statpath.xml", 1.83, None),
        ("noconstr_rel.xml", 1.27, SUSPECT),
        ("globobs.xml", 0.92, None),
        ("newline.xml", 2.18, DIFFERS),
        ("nf_gauss.json", 0.49, DIFFERS),
    ],
)
def test_significances(name, sigma, code):
    workspace = pyhf_gvm.Workspace.read(CASES / name)
    assert pyhf_gvm.significance(workspace).significance == pytest.approx(sigma, abs=0.006)
    assert codes(workspace) == {code} - {None}


def test_a_function_that_root_has_split():
    [(code, message)] = told(pyhf_gvm.Workspace.read(CASES / "exported_function.json"))
    assert code == SUSPECT
    assert "split the function 'f'" in message


def test_xml_that_root_reads(folder):
    assert yields(folder / "sfinit.xml", mu=0) == pytest.approx([66, 28.8, 21])
    assert yields(folder / "low0.xml", mu=0, xs=-1) == pytest.approx([0, 0, 0], abs=1e-9)
    assert yields(folder / "low0.xml", mu=0, xs=1) == pytest.approx([110, 72, 28])
    before = dict(pyhf_gvm.Workspace.read(folder / "statfile.xml"))
    change(folder / "statfile_ch.xml", ' InputFile="" HistoPath=""', "")
    assert dict(pyhf_gvm.Workspace.read(folder / "statfile.xml")) == before
    change(path := folder / "noconstr_rel.xml", "NoConstraint", "NoSyst")
    assert "xs" in problem_of(pyhf_gvm.Workspace.read(path)).names
    change(path, ' RelativeUncertainty="1"', "")
    assert "xs" not in problem_of(pyhf_gvm.Workspace.read(path)).names


def test_the_global_observable_of_the_luminosity(folder):
    change(folder / "globobs.xml", 'Val="1">nom_alpha_xs', 'Val="1.1">nominalLumi')
    model = pyhf_gvm.Workspace.read(folder / "globobs.xml").model()
    assert model.config.param_set("lumi").auxdata == [1.1]


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("_ch", XS, XS + XS, "_ch.xml: line 4, OverallSys 'xs': is on this sample already"),
        ("_ch", XS, XS + XS.replace("xs", "xs "), "differs from 'xs' by spaces alone"),
        ("_ch", XS, XS + "<!-- gvm-epsilon: xs=0.3 -->", "line 4: this looks like epsilon"),
        ("_ch", XS, XS + '<NormFactor Name="mu" Val="1" Low="0" High="3"/>', "an earlier one"),
        ("_ch", '"0.8"', '"-0.2"', "a negative one is read as 0"),
        ("", 'Lumi="1"', 'Lumi="1" BinLow="1" BinHigh="3"', "BinLow and BinHigh have no effect"),
        ("", "</POI>", '</POI><ConstraintTerm Type="Uniform">sx</ConstraintTerm>', "no systematic"),
    ],
)
def test_xml_that_is_probably_not_meant(folder, name, old, new, words):
    change(folder / f"globobs{name}.xml", old, new)
    [(code, message)] = told(pyhf_gvm.Workspace.read(folder / "globobs.xml"))
    assert code == SUSPECT
    assert words in message


def test_files_written_to_the_standard():
    for alpha, wanted in ((2, 80), (-2, 20), (0.5, 57.5)):
        assert yields(CASES / "poly6.json", mu=0, a=alpha) == pytest.approx([wanted])
    assert yields(CASES / "nf_parameter.json", mu=2) == pytest.approx([120])
    assert yields(CASES / "diffs.json", mu=0, j=1) == pytest.approx([55])
    assert yields(CASES / "spec_noname.json", mu=1, a=1) == pytest.approx([65])
    problem = problem_of(pyhf_gvm.Workspace.read(CASES / "domain.json"))
    assert problem.bounds(problem.index("k")) == (0.95, 1.05)


def test_an_uneven_poly6_is_pyhfs_code4p_and_takes_epsilon(command, saved):
    factor, shift = document("poly6"), document("diffs")
    modifier_of(factor).update(name="j", parameter="j", data={"hi": 1.3, "lo": 0.9})
    modifier_of(shift)["data"] = {"hi": {"contents": [15]}, "lo": {"contents": [-5]}}
    paths = saved(factor, "factor.json"), saved(shift, "shift.json")
    for alpha in (-3, -0.6, 0.3, 1.7):
        assert yields(paths[0], j=alpha) == pytest.approx(yields(paths[1], j=alpha))
    ours, other = (command.json("significance", own, "--epsilon=*=0.3") for own in paths)
    assert ours["significance"] == pytest.approx(other["significance"], abs=1e-4)


def test_files_that_root_wrote_keep_its_meaning(saved):
    def path(name):
        return saved(written_by_root(document(name), "6.40.00"))

    assert yields(path("poly6"), mu=0, a=2) == pytest.approx([84.5])
    assert yields(path("diffs"), mu=0, j=1) == pytest.approx([5])
    assert yields(path("nf_parameter"), mu=2) == pytest.approx([70])
    problem = problem_of(pyhf_gvm.Workspace.read(path("domain")))
    assert problem.bounds(problem.index("k")) == (-3, 5)


def test_our_epsilon_does_not_make_a_file_roots(command, saved):
    annotated = saved(command.json("annotate", CASES / "diffs.json", "--epsilon=j=0.3"))
    assert yields(annotated, mu=0, j=1) == pytest.approx([55])
    assert pyhf_gvm.Workspace.read(annotated).model().epsilon == {"j": 0.3}


def test_unmarked_whole_templates_are_read_as_such_and_the_doubt_is_named(saved):
    content = document("diffs")
    modifier_of(content)["data"] = {"hi": {"contents": [55]}, "lo": {"contents": [45]}}
    assert yields(saved(content), mu=0, j=1) == pytest.approx([55])
    assert codes(pyhf_gvm.Workspace.read(saved(content))) == {"assumed"}


NORMSYS = {"type": "normsys", "name": "x", "data": {"hi": 1.1, "lo": 0.9}}
SHAPESYS = {"type": "shapesys", "name": "x", "data": {"vals": [0.1]}}


@pytest.mark.parametrize(
    ("root", "version", "modifier", "is_constrained", "code"),
    [
        ("6.32.06", "0.2", NORMSYS, True, None),
        ("6.41.01", "0.1.90", NORMSYS, True, None),
        ("6.41.01", "0.2", NORMSYS, False, None),
        ("6.42.00", "0.3", NORMSYS | {"parameters": ["x"], "constraints": [None]}, False, None),
        ("6.42.00", "0.3", NORMSYS | {"parameters": ["x"], "constraints": ["c"]}, True, None),
        ("6.41.01", "0.2", SHAPESYS, True, None),
        ("6.42.00", "0.3", SHAPESYS, False, None),
        (None, "0.2", NORMSYS, True, "assumed"),
        (None, "0.2", NORMSYS | {"parameters": ["x"]}, False, "assumed"),
        (None, "0.3", SHAPESYS, False, "assumed"),
    ],
)
def test_a_missing_constraint(saved, root, version, modifier, is_constrained, code):
    content = document("diffs")
    content["metadata"]["hs3_version"] = version
    content["distributions"][0]["samples"][1]["modifiers"] = [modifier]
    gaussian = {"name": "c", "type": "gaussian_dist", "x": "x", "mean": 0, "sigma": 2}
    content["distributions"].append(gaussian)
    workspace = pyhf_gvm.Workspace.read(saved(written_by_root(content, root) if root else content))
    assert workspace.model().config.param_set("x").constrained == is_constrained
    assert codes(workspace) == {code} - {None}


@pytest.mark.parametrize("key", ["interpolation", "data", "samples"])
def test_a_key_of_another_kind_of_entry_is_told(saved, key):
    content = document("lumi_old")
    modifier_of(content)[key] = 1
    [(_, message)] = told(pyhf_gvm.Workspace.read(saved(content)))
    assert f"The key '{key}' is unknown" in message
