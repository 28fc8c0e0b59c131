"""Tables of measurements: each form gives the clean result, and no number is dropped unsaid."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import table_forms as forms
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from support import ROOT, codes

import pyhf_gvm
from pyhf_gvm import Combination
from pyhf_gvm.documents import size_limits

TABLES = ROOT / "tests" / "cases" / "tables"
SEEDS = st.integers(0, 10**6)
TWO = {"values": [172.69, 172.44], "stat": [0.25, 0.13], "syst": [0.41, 0.47]}
THREE = {key: [*TWO[key], last] for key, last in zip(TWO, [174.95, 0.4, 0.64], strict=True)}


def blue(values, stat, syst=0.0, shared=0.0):
    covariance = np.diag(np.square(stat) + np.square(syst)) + shared
    weights = np.linalg.solve(covariance, np.ones(len(values)))
    return weights @ values / weights.sum(), weights.sum() ** -0.5


def average(command, path, *options):
    result = command.json("average", path, *options)
    return result["best_fit"], result["intervals"][0][1] - result["best_fit"]


def likelihood(combination):
    """Enough numbers to tell two combinations apart."""
    fits = [pyhf_gvm.fit(combination, fix={"mu": mu}) for mu in (169, 172, 177)]
    return [*(fit.twice_nll for fit in fits), *fits[0].epsilon.values()]


SHIFTS = np.array([[0.3, 0.2], [0.2, 0.3], [0.1, 0.1]])
CASES = {
    "plus_minus_column.csv --correlation JES=none": blue(**THREE),
    "units_in_cells.csv": blue(**THREE),
    "plus_minus_cells.csv": blue(**THREE),
    "asymmetric_column.csv --correlation theory=0": blue(
        **THREE, shared=np.diag([0.8, 0.7, 1.05]) ** 2
    ),
    "commented_row.csv": blue(**TWO),
    "units_in_header.csv": blue(**TWO),
    "abbreviated_header.csv": blue(**TWO),
    "aligned.txt": blue(**TWO),
    "error_in_value_cell.csv": blue(TWO["values"], [0.48, 0.49]),
    "error_column.csv": blue(TWO["values"], [0.48, 0.49]),
    "one_column_per_source.csv --correlation *=full": blue(
        TWO["values"], TWO["stat"], shared=SHIFTS.T @ SHIFTS
    ),
    "up_and_down_columns.csv": blue(TWO["values"], TWO["stat"], [0.38, 0.435]),
    "hepdata.csv": blue([172.99, 172.08], [0.41, 0.39], [0.74, 0.82]),
    "hepdata.yaml": blue([172.99, 172.08], [0.41, 0.39], [0.72, 0.82]),
    "aligned.txt --correlation syst=full": blue(
        TWO["values"], TWO["stat"], shared=np.outer(TWO["syst"], TWO["syst"])
    ),
}


@pytest.mark.parametrize("line", CASES)
def test_the_cases_give_blue(command, line):
    name, *options = line.split()
    assert average(command, TABLES / name, *options) == pytest.approx(CASES[line], abs=5e-4)


@pytest.mark.parametrize("container", forms.CONTAINERS)
@pytest.mark.parametrize("style", forms.STYLES)
@settings(max_examples=3)
@given(seed=SEEDS)
def test_every_form_gives_the_clean_result(saved, style, container, seed):
    spec = forms.drawn(seed)
    content = forms.CONTAINERS[container](forms.changed(spec, *forms.STYLES[style]))
    read = Combination.read(saved(content, "table"))
    assert likelihood(read) == pytest.approx(likelihood(Combination.from_dict(spec)), rel=1e-9)
    of_the_fit = codes(pyhf_gvm.fit(Combination.from_dict(spec)))
    assert codes(pyhf_gvm.fit(read)) - {"several-minima", "counted-twice", *of_the_fit} == (
        {"symmetrised"} if style in ("asymmetric", "two columns") else set()
    )


@pytest.mark.parametrize("write", [forms.hepdata_csv, forms.hepdata_yaml])
@given(seed=SEEDS)
def test_hepdata_gives_the_clean_result(saved, write, seed):
    spec = forms.drawn(seed)
    correlations, rules = forms.as_given(spec)
    read = Combination.read(saved(write(spec), "table"), correlations).with_epsilon(rules)
    assert likelihood(read) == pytest.approx(likelihood(Combination.from_dict(spec)), rel=1e-9)


@settings(max_examples=12)
@given(SEEDS)
def test_any_number_that_is_changed_is_noticed(saved, seed):
    rng, spec = np.random.default_rng(seed), forms.drawn(seed)
    rows = forms.changed(spec, *forms.STYLES[rng.choice(list(forms.STYLES))])
    # Sometimes with a column that is no error, or with a total.
    title, text = [("", ""), ("year", "2019"), ("paper", "JHEP 04 19"), ("total", "1.1")][seed % 4]
    rows = [[*row, text * bool(row[1]) if line else title] for line, row in enumerate(rows)]
    write = forms.CONTAINERS[rng.choice(list(forms.CONTAINERS))]

    def outcome(rows):
        """None if it is refused, or if it says that it has not used a number."""
        try:
            read = Combination.read(saved(write(rows), "table"))
        except pyhf_gvm.InputError:
            return None
        return None if "unread" in codes(pyhf_gvm.fit(read)) else read.to_dict()

    before = outcome(rows)
    assert (before is None) == bool(title) or title == "total"
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            for digit in re.finditer(r"\d(?![\d.])", cell):
                other = [list(own) for own in rows]
                new = str((int(digit[0]) + 1) % 10)
                other[line][column] = cell[: digit.start()] + new + cell[digit.end() :]
                after = outcome(other)
                assert after is None or after != before


PAPER = """\
Table 3: the inputs

| Source [GeV] | ATLAS | CMS | Correlation | ε |
|---|---:|---:|---|---|
| Mass | 172.69 | 172.44 | | |
| *Experimental* | | | | |
| JES | 0.30 | 0.20 | 50% | 0.3 |
| pile-up | <0.01 | — | none | |
| Stat. | 0.25 | 0.13 | | |
| Total | 0.39 | 0.24 | | |
"""


def test_a_table_from_a_paper_and_how_inspect_shows_it(command, saved):
    shown = command.json("inspect", saved(PAPER, "paper.md"))
    assert shown["unit"] == "GeV"
    assert shown["measurements"][1] == {"name": "CMS", "value": 172.44, "stat": 0.13, "syst": 0}
    jes, pileup = shown["sources"]
    assert (jes["correlation"], jes["epsilon"]) == (0.5, 0.3)
    assert (jes["shifts"], pileup["shifts"]) == ({"ATLAS": 0.3, "CMS": 0.2}, {"ATLAS": 0.01})
    assert {warning["code"] for warning in shown["warnings"]} == {
        "upper-bound",
        "unread",
        "assumed",
    }
    undecided = command.json("inspect", TABLES / "plus_minus_column.csv")["sources"]
    assert [source["correlation"] for source in undecided] == [None]


SAME = {
    "MeV": "name,value [GeV],stat [MeV],syst\nA,172.69,250,410 MeV\nB,172.44,130,0.47 GeV\n",
    "a row of units": "name,value,stat,syst\n,GeV,MeV,MeV\nA,172.69,250,410\nB,172.44,130,470\n",
    "decimal commas": "Titel\nname;value\nA;172,69 ± 0,25 ± 0,41\nB;172,44 ± 0,13 ± 0,47\n",
    "labels in the title": "name,m ± syst ± stat\nA,172.69±0.41±0.25\nB,172.44±0.47±0.13\n",
    "LaTeX": "name,value\nA,$172.69 \\pm 0.25^{+0.41}_{-0.41}$\nB,$172.44 \\pm 0.13 \\pm 0.47$\n",
    "concise": "name,value,syst\nA,172.69(25) (stat),0.41\nB,172.44(13) (stat),0.47\n",
    "single spaces": "# value stat syst\n172.69 0.25 0.41\n172.44 0.13 0.47\n",
    "aligned, with a gap": "name  value   stat  lumi  syst\nA     172.69  0.25        0.41\n"
    "B     172.44  0.13        0.47\n",
    "aligned, transposed": "       A       B\nvalue  172.69  172.44\nstat   0.25    0.13\n"
    "syst   0.41    0.47\n",
    "an ignored column": "#id,value,stat,syst,#year\n7,172.69,0.25,0.41,1\n9,172.44,0.13,0.47,2\n",
    "a comment's quote": 'name,value,stat,syst\n#,"so\nA,172.69,0.25,0.41\nB,172.44,0.13,0.47\n',
    "a margin and remarks": "```\n,source,A,B,why\n,value,172.69,172.44,new\n,stat,0.25,0.13,\n"
    ",syst,0.41,0.47,\n```\n",
    "a column called result": "value,stat,syst,result\n172.69,0.25,0.41,old\n"
    "172.44,0.13,0.47,new\n",
    "Windows-1252": "value\n172.69 ± 0.25 ± 0.41\n172.44 ± 0.13 ± 0.47\n".encode("cp1252"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_ways_to_write_the_same(command, saved, content):
    assert average(command, saved(content, "table")) == pytest.approx(blue(**TWO), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ((TABLES / "combined_row.csv").read_text(), "line 4: 'Combined' seems to sum up"),
        ("source,A,B,Combination\nvalue,1,2,1.5\nstat,1,1,0.7\n", "column 'Combination'"),
        ("value,stat,JES\n1,1,1\n2,1,1\n", "--correlation JES=full"),
        ("value,stat,energy\n1,1,0.3\n2,1,0.4\n", "--correlation energy=full"),
        ("name,value,stat,JES\nA,1,1,1\ncorrelation,,,half\n", "'half' is not a correlation"),
        ("name,value,stat,JES\nA,1,1,1\ncorrelation,,,2\n", "from -1 to 1"),
        ("name,value,stat\nA,1,1\nepsilon,,0.3\n", "takes no epsilon"),
        ("value [GeV],stat [pb]\n1,1\n", "cannot be converted"),
        ("value [GeV],stat [MeV],syst\n1,1,1\n", "some numbers have no unit"),
        ("value,stat,syst,total\n1,0.30,0.40,0.90\n", "add up to 0.5"),
        ("value,stat,error\n1,0.30,0.90\n", "call it stat, syst"),
        ("value,stat,syst_up\n1,1,1\n", "one side of an error"),
        ("value\n1 ± 1 ± 2 ± 3\n", "Label them"),
        ("value,stat\n1 ± 1 (stat),1\n", "'stat' appears twice"),
        ("value,stat,theory\n1,1,~0.3\n", "'~0.3' is not a number"),
        ("name,value\nA,1.2 ± 0.1 x 10^3\n", "is not a number"),
        ("name,mass,width,stat\nA,1,2,1\n", "Call it 'value'"),
        ("value,stat,\n1,1,5\n", "does not name an error"),
        ("name  value  stat  syst\nA  1  2\nB 1 2 3 4 5\n", "line 2"),
        ("dependent_variables:\n- {header: {name: a}}\n- {header: {name: b}}\n", "Keep one"),
        ("dependent_variables:\n- {header: {name: a}}\n", "'values' is missing"),
        (b"\xd0\xcf\x11\xe0 and so on", "Save it as plain .xlsx"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
    ],
)
def test_doubtful_tables_are_refused(command, saved, text, cause):
    assert cause in command.refusal("average", saved(text, "table"))


def test_the_unit_goes_on_the_axis():
    result = pyhf_gvm.average(Combination.read(TABLES / "hepdata.yaml").with_epsilon({"*": 0.1}))
    assert "Value [GeV]" in [
        text.get_text() for text in pyhf_gvm.plot.average(result).findobj(Text)
    ]


def test_a_rule_still_finds_a_row_by_its_number(command):
    result = command.json("average", TABLES / "abbreviated_header.csv", "--epsilon", "y2=0.3")
    assert result["epsilon"] == {"CMS": 0.3}


def test_what_only_a_workbook_can_hide(command, saved, monkeypatch):
    def written(change):
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in [["value", "stat"], [200, 2], [202, 0.01]]:
            book.active.append(row)
        change(book)
        book.save(content)
        return saved(content.getvalue(), "table.xlsx")

    def in_percent(book):
        book.active["B3"].number_format = "0.0%"
        book.create_sheet("older")["A1"] = 3

    shown = command.json("inspect", written(in_percent))
    assert shown["measurements"][1]["stat"] == pytest.approx(2.02)
    assert "not 'older'" in shown["warnings"][0]["message"]
    formula = written(lambda book: book.active.cell(2, 2, "=1+1"))
    assert "cell B2 has a formula" in command.refusal("average", formula)
    with zipfile.ZipFile(formula, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(size_limits.WORKBOOK_BYTES))
    assert "limit of 16 MiB" in command.refusal("average", formula)
    monkeypatch.setattr(size_limits, "WORKBOOK_CELLS", 5)
    assert "over 5 cells" in command.refusal("average", written(in_percent))


LUMI = {"values": [172.69, 171.77], "stat": [0.25, 0.04], "syst": [0.41, 0.37]}
G = np.array([6.674184, 6.67554])
MORE_CASES = {
    "lumi.csv": (blue(**LUMI), "unread"),
    "lumi.csv --correlation lumi=full": (blue(**LUMI), "unread"),
    "sqrts.csv": (blue(**LUMI), "unread"),
    "sqrts.csv --correlation *=full": (blue(**LUMI), "unread"),
    "hash.csv": (
        blue([172.69, 171.77, 174.95], [0.25, 0.04, 0.4], [0.41, 0.37, 0.64]),
        "name-or-comment",
    ),
    "commented_row.csv": (blue(**TWO), "unread"),
    "unit_column.csv": (blue(**LUMI), None),
    "ppm.csv": (blue(G, G * [11.6e-6, 24e-6]), "assumed"),
    "unlabelled_beside_sys.yaml": (blue([10] * 3, [0.5] * 3, 0.4), "assumed"),
    "percent_of_percent.yaml": (blue([10, 12, 10], [1] * 3, 1), None),
    "concise_point.csv": (blue([878.3, 887.7], [1.9, 2.2]), None),
    "br_sci.csv": (1e-9 * np.array(blue([3.09, 3.83], [0.45, 0.37], [0.13, 0.22])), "assumed"),
    "xsec.csv": (blue([829, 830], [1, 0.4], [13, 36], np.outer([8, 14], [8, 14])), "assumed"),
    "two_sys.yaml": (blue([10] * 3, [1] * 3, np.hypot(1, 0.5)), "assumed"),
    "missing_bin.yaml": (blue([10, 12], [1, 1], 1), "unread"),
}


@pytest.mark.parametrize("line", MORE_CASES)
def test_tables_with_remarks_units_and_hepdatas_conventions(command, line):
    (name, *options), ((value, error), code) = line.split(), MORE_CASES[line]
    result = command.json("average", TABLES / name, *options)
    assert result["intervals"][0] == pytest.approx([value - error, value + error], abs=1e-4 * error)
    assert {warning["code"] for warning in result["warnings"]} == {code} - {None}


ALSO_THE_SAME = {
    "a unit for each": "value,unit,stat,syst,error unit\n172.69,GeV,250,410,MeV\n"
    "172440,MeV,0.13,0.47,GeV\n",
    "an untitled unit": "value,stat,syst,\n172.69,0.25,0.41,GeV\n0.17244,0.00013,0.00047,TeV\n",
    "transposed units": "source,A,B,unit\nvalue,172.69,172.44,GeV\nstat,250,130,MeV\n"
    "syst,0.41,0.47,GeV\n",
    "a last row of units": "name,value,stat,syst\nA,172.69,250,0.41\nB,172.44,130,0.47\n"
    "units,GeV,MeV,GeV\n",
    "per mille": "value,stat [‰],syst\n172.69,1.447681,2374.197 ppm\n"
    "172.44,0.753885,2725.586 ppm\n",
    "relative": "value,rel. stat,syst\n172.69,0.001447681,0.41\n172.44,0.000753885,0.47\n",
    "a factor in a title": "value,stat [10^-3],syst\n172.69,250,0.41\n172.44,130,0.47\n",
    "powers of ten": "value\n(1.7269 ± 0.0025 ± 0.0041) \\times 10^{2}\n17.244(13)(47)·10¹\n",
    "a total and syst": "value,syst,total\n172.69,0.41,0.480208\n172.44,0.47,0.487647\n",
    "conditions": "value [GeV],stat,syst,L [fb-1],beam,gap\n172.69,0.25,0.41,139,6.5 TeV,25 ns\n"
    "172.44,0.13,0.47,36,4 TeV,50 ns\n",
    "all with a hash": "name,value,stat,syst\n#a,172.69,0.25,0.41\n#b,172.44,0.13,0.47\n",
}


@pytest.mark.parametrize("content", ALSO_THE_SAME.values(), ids=ALSO_THE_SAME)
def test_units_and_factors_in_other_places(command, saved, content):
    assert average(command, saved(content, "table")) == pytest.approx(blue(**TWO), abs=1e-4)


def test_a_column_in_doubt_is_an_error_once_it_has_a_correlation(command, saved):
    path = saved("value,stat,JES\n172.69,0.25,0.41 GeV\n172.44,0.13,0.47 GeV\n", "table.csv")
    assert command.json("average", path)["warnings"][0]["code"] == "unread"
    for name in ("JES", "*"):
        found = average(command, path, "--correlation", f"{name}=none")
        assert found == pytest.approx(blue(**TWO), abs=1e-4)
    two = TABLES / "two_variables_no_x.csv"
    assert "several dependent variables" in command.refusal("average", two)
    assert "call it stat" in command.refusal(
        "average", saved("value,error,syst\n9,0.5,0.4\n", "t.csv")
    )


@pytest.mark.long
def test_rows_answer_to_their_numbers_wherever_a_name_is_taken(command, saved):
    for line in (
        "fit --fix {0}=0.3 --bounds {2}=-1,1",
        "interval --parameter {1}",
        "interval --poi {1} --mask {0}",
        "scan --parameter {2} --values 0,1",
        "region --parameter {0} --points 5",
        "stress --sources {2} --grid 0,0.3 --mask {0} --fix {1}=0",
        "breakdown --group old={2}",
        "average --fit-epsilon --sources {2}",
    ):
        by_name, by_number = (
            command.json(*line.format(*names).split(), TABLES / "experiment.csv")
            for names in (["ATLAS", "CMS", "D0"], ["y1", "y2", "y3"])
        )
        assert by_name == by_number
    leptons = saved("Channel,value,stat,syst\ne,1,1,1\nmu,2,1,1\n", "t.csv")
    assert command.json("fit", leptons, "--epsilon", "*=0.3")["epsilon"] == {"e": 0.3, "y2": 0.3}
    assert "no parameter 'y2'" in command.refusal("fit", leptons, "--fix", "y2=0")


def test_a_checkpoint_of_38e6393_resumes(command, saved):
    before = (TABLES / "experiment_old.jsonl").read_bytes()
    toys = ["--calctype", "toybased", "--ntoys", 100, "--seed", 1, "--checkpoint"]
    command.json("average", TABLES / "experiment.csv", *toys, path := saved(before, "toys.jsonl"))
    assert path.read_bytes() == before


@pytest.mark.parametrize("write", ["csv", "aligned", "markdown", "xlsx", "yaml"])
def test_an_overlong_table_is_refused_before_its_cells_are_read(saved, monkeypatch, write):
    rows = [["value", "stat"], *([f"{i}.5", "1"] for i in range(5000))]
    listed = "measurements:\n" + "- {value: 1}\n" * 5000 + "- [unclosed"
    content = listed if write == "yaml" else forms.CONTAINERS[write](rows)
    monkeypatch.setattr("pyhf_gvm.formats.tables.translation.translated", pytest.fail)
    with pytest.raises(pyhf_gvm.InputError, match="the limit is 2,000"):
        Combination.read(saved(content, "table"))
