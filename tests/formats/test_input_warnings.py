"""A warning from reading a file reaches every result, the report and Python, and is logged once."""

import pickle

import pytest
from support import ROOT, codes

import pyhf_gvm

CARD = ROOT / "tests" / "cases" / "awkward_cards" / "epsilon_comment.txt"
WORDS = "line 11: this looks like epsilon"
TABLE = "name,value,stat [MeV],syst [MeV]\nA,172.69,250,410\nB,172.44,130,470\n"


@pytest.mark.parametrize(
    "line",
    [
        *("fit", "cls", "limit", "significance", "interval", "scan", "gof", "ranking"),
        *("breakdown", "stress", "yields", "inspect", "cls --asimov 0", "cls --epsilon bn=0.3"),
        "cls --calctype toybased --ntoys 100 --seed 1",
    ],
)
def test_every_command(command, line):
    name, *options = line.split()
    found = [
        own for own in command.json(name, CARD, *options)["warnings"] if WORDS in own["message"]
    ]
    assert [own["code"] for own in found] == ["suspect-input"]
    assert command.run(name, CARD, *options).stderr.count(WORDS) == 1


def test_the_report_has_each_of_them(command, saved, tmp_path):
    card = saved(CARD.read_text() + "\ngone flatParam\n", "card.txt")
    assert command.run("report", card, "--output-file", tmp_path / "r.html").exit_code == 0
    assert all(words in (tmp_path / "r.html").read_text() for words in (WORDS, "no parameter"))


def test_in_python():
    workspace = pyhf_gvm.Workspace.read(CARD)
    [warning] = workspace.warnings
    changed = workspace.with_epsilon({"bn": 0.3}).rename(samples={"b": "c"}).with_patches([])
    changed = pickle.loads(pickle.dumps(changed))
    model = pickle.loads(pickle.dumps(changed.model()))
    assert warning in pyhf_gvm.fit(changed).warnings
    assert warning in pyhf_gvm.significance(changed.data(model), model).warnings


def test_errors_in_another_unit_than_the_values(command, saved):
    path = saved(TABLE, "mass.csv")
    for warnings in (command.json(name, path)["warnings"] for name in ("average", "inspect")):
        assert "taken to be in MeV" in warnings[0]["message"]
    assert "assumed" in codes(pyhf_gvm.average(pyhf_gvm.Combination.read(path)))


@pytest.mark.parametrize(
    ("rules", "is_told"), [("bn: 0.6\n'*': 0.1", True), ("'*': 0.1\nbn: 0.6", False)]
)
def test_a_general_rule_that_comes_last(command, saved, rules, is_told):
    result = command.json("fit", CARD, "--epsilon-file", saved(rules, "rules.yaml"))
    assert any("rule 'bn' has no effect" in own["message"] for own in result["warnings"]) == is_told


def test_the_command_line_overrides_a_file_without_a_warning(command, saved):
    given = "--epsilon-file", saved("bn: 0.6", "rules.yaml"), "--epsilon", "*=0.1"
    assert "has no effect" not in command.run("fit", CARD, *given).stderr
