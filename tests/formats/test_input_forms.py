"""The same content gives the same result, however it was saved."""

import gzip
import json

import pytest
import yaml
from support import normsys, sample, signal, without_input_warnings, workspace

ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16be": lambda text: b"\xfe\xff" + text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzipped utf16": lambda text: gzip.compress(text.encode("utf-16")),
}
TABLE = "name,value,stat,syst,epsilon\nZürich,8.5,1,1.25,0.2\nb,20,1.5,1,0.3\n"
COMBINATION = {
    "measurements": [
        {"name": "Zürich", "value": 8.5, "stat": 1, "syst": 1.25, "epsilon": 0.2},
        {"name": "b", "value": 20, "stat": 1.5, "syst": 1, "epsilon": 0.3},
    ]
}


def search(name="µ-scale"):
    return workspace([75], signal([10]), sample("b", [50], normsys(name, 1.1)))


def as_json(document):
    return json.dumps(document, indent=1, ensure_ascii=False)


def readers(saved):
    """For each kind of file, a text and the command line that takes it last."""
    base = saved(search(), "base.json")
    patch = [{"op": "replace", "path": "/observations/0/data", "value": [60]}]
    return {
        "workspace": (as_json(search()), ["fit"]),
        "patch": (as_json(patch), ["fit", base, "-p"]),
        "json rules": (as_json({"µ-scale": 0.4}), ["fit", base, "--epsilon-file"]),
        "yaml rules": ("# errors\nµ-scale: 0.4\n", ["fit", base, "--epsilon-file"]),
        "json combination": (as_json(COMBINATION), ["average"]),
        "yaml combination": (yaml.safe_dump(COMBINATION, allow_unicode=True), ["average"]),
        "table": (TABLE, ["average"]),
    }


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encodings_in_files_and_on_standard_input(command, saved, encode):
    for kind, (text, line) in readers(saved).items():
        wanted = command.json(*line, saved(text, "plain"))
        assert command.json(*line, saved(encode(text), "my file (1) é")) == wanted, kind
        assert command.json(*line, "-", stdin=encode(text)) == wanted, kind


@pytest.mark.parametrize("name", ["JES up", "W+jets", "pT=20", "eff[0]", "tt̄ (≥1b)", "a,b", "a/b"])
def test_odd_names(command, saved, name):
    wanted = command.json("cls", saved(search("s")), "--epsilon", "s=0.4")
    path = saved(search(name))
    found = command.json("cls", path, "--epsilon", f"{name}=0.4")
    assert (found["CLs_obs"], found["epsilon"]) == (wanted["CLs_obs"], {name: 0.4})
    assert command.json("fit", path, "--fix", f"{name}=0.5")["mle_parameters"][name] == [0.5]
    bounded = command.json("fit", path, "--bounds", f"{name}=1,2")
    assert bounded["mle_parameters"][name] == [1]


TABLES = {
    "semicolons": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "code page": TABLE.encode("cp1252"),
    "title": "Results, March\n\n" + TABLE,
    "blank rows": TABLE.replace("\n", "\n\n,,,,\n"),
    "header": "Epsilon, SYST ,Name,Stat,VALUE\n20%,1.25,Zürich,1,8.5\n0.3,1,b,1.5,2e1\n",
    "quoted": 'name,value,stat,syst,epsilon\nZürich,"8,5",1,"1,25","0,2"\nb,20,"1,5",1,"0,3"',
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_tables(command, saved, content):
    wanted = command.json("average", saved(COMBINATION))
    assert without_input_warnings(command.json("average", saved(content, "table.csv"))) == wanted


def test_a_guessed_code_page_is_announced(command, saved):
    assert "Windows-1252" in command.run("average", saved(TABLES["code page"], "t.csv")).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("value;stat\n1,250;1\n2;1\n", "separator of thousands"),
        ("value;stat\n1,5;1\n2.5;1\n", "different decimal marks"),
        ("value,stat\n1,5,0,2\n", "more cells than the header"),
        ("value,stat,sysd\n1,1,1\n", "did you mean 'syst'"),
        ("value,stat,lumi\n1,1,1\n", "--correlation lumi=full"),
        ("value,stat\n1 or 2,1\n", "line 2, column 'value'"),
        ("value,stat,stat\n1,1,1\n", "'stat'"),
        ("name,value,stat\na,,1\n", "line 2 has no value"),
        (TABLE + "Total,28.5,2.5,2.25,\n", "line 4: 'Total'"),
        ("value,stat\n1,1\n2,1\n4,1\n7,3\n", "line 5 is the sum"),
    ],
)
def test_doubtful_tables_are_refused(command, saved, text, cause):
    assert cause in command.refusal("average", saved(text, "table.csv"))


def test_an_exponent_in_yaml_is_a_number(command, saved):
    path = saved("measurements:\n- {value: 1e-3, stat: 1E-4}\n", "input.yaml")
    assert command.json("average", path)["intervals"] == [pytest.approx([9e-4, 11e-4], rel=1e-5)]
