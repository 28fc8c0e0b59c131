"""Commands on a workspace with no signal, a constant luminosity, or odd names."""

from xml.etree import ElementTree

import pytest
from support import (
    ROOT,
    built,
    case,
)

import pyhf_gvm

CASES = ROOT / "tests" / "cases"


EPSILON = {"*": 0.3}


pytestmark = pytest.mark.usefixtures("engine")


def test_a_constant_luminosity_needs_no_width(command):
    assert command.json("cls", CASES / "fixed_lumi.json")["CLs_obs"] == pytest.approx(
        0.5412, abs=1e-4
    )
    without = case("fixed_lumi")
    for entry in without["channels"][0]["samples"]:
        entry["modifiers"] = [m for m in entry["modifiers"] if m["type"] != "lumi"]
    found = command.json("cls", CASES / "fixed_lumi.json", "--epsilon", "*=0.3")
    assert found["CLs_exp"] == pytest.approx(pyhf_gvm.hypotest(1, *built(without, EPSILON)).cls_exp)


@pytest.mark.parametrize("rules", [(), ("--epsilon", "*=0.3")])
def test_a_fit_and_its_goodness_need_no_signal(command, rules):
    path = CASES / "control_region_only.json"
    assert command.json("fit", path, *rules)["mle_parameters"]["k"] == pytest.approx(
        [1.1335], abs=1e-4
    )
    assert command.json("gof", path, *rules)["ndof"] == 1
    assert "signal patch" in command.refusal("cls", path, *rules)


def test_control_characters_are_shown_as_text(command, saved, tmp_path):
    path, line = tmp_path / "r.svg", ["ranking", CASES / "awkward_names.json", "--format", "table"]
    shown = [command.run(*line, "--bounds", "mu=-5,5", "--plot", path)]
    ElementTree.parse(path)
    table = saved(
        "name,value,stat,syst,epsilon\nA,8,1,1,0.2\n\x1b[2J\x1b[31mRED,22,1,1,0.2\n", "t.csv"
    )
    shown.append(command.run("average", table, "--format", "table", "--plot", path))
    ElementTree.parse(path)
    for result in shown:
        assert "\\x1b[31mRED" in result.stdout
        assert not {"\x1b", "\x07"} & set(result.output)
