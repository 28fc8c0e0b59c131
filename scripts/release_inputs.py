"""Seeded inputs for scripts/pin_release.py, each with the commands to run on it.

A table here is an ordinary one: its further columns say how a measurement was made, and hold no
error. So whatever a release answers for it is the right answer.
"""

import csv
import io
import json

import numpy as np
import support
import table_forms

REMARKS = [
    ("lumi", ["139 fb-1", "36.1 fb-1", "0.5 fb-1", "20.3 fb-1"]),
    ("L", ["139/fb", "4.6/fb", "35 /pb", "9.7/fb"]),
    ("Luminosity", ["140 fb^-1", "~36 fb⁻¹", "2.3 ab-1", "5.4 ifb"]),
    ("int. lumi", ["139 ± 2 fb-1", "36.1 ± 0.8 fb-1", "3.2 ± 0.1 fb-1", ""]),
    ("sqrt(s)", ["13 TeV", "8 TeV", "1.96 TeV", "13.6 TeV"]),
    ("energy", ["0.9 TeV", "7+8 TeV", "91.2 GeV", "13TeV"]),
    ("beam", ["6.5 TeV", "4 TeV", "980 GeV", "0.45 TeV"]),
    ("pT cut", ["25 GeV", "27.5 GeV", "> 30 GeV", "20 GeV"]),
    ("eta", ["<2.5", "< 2.4", "2.0-4.5", "<1.1"]),
    ("doi", ["10.1103/PhysRevD.93.072004", "10.1140/epjc/s10052-019-6757-9", "10.1007/x", ""]),
    ("paper", ["10.1016/j.physletb.2016.08.042", "arXiv:1810.01772", "PRL 113, 032002", "-"]),
    ("published", ["2019-05-03", "3.5.2019", "05/2016", "2015+2016"]),
    ("version", ["v1.2", "2.6.1", "1.0rc1", "21.2.x"]),
    ("final state", ["2 leptons", "4l", "1 lepton", "2e2mu"]),
    ("significance", ["5.2 sigma", "3σ", "4.1σ", "n/a"]),
    ("spacing", ["25 ns", "50 ns", "396 ns", "25ns"]),
    ("method", ["template", "ideogram, 2D", "matrix element", "b; c"]),
    ("error", ["symmetrised", "Hessian", "profile", "as published"]),
    ("total", ["yes", "no", "yes", "no"]),
    ("correlated", ["no", "no", "no", "no"]),
    ("result", ["final", "preliminary", "final", "superseded"]),
    ("scale up", ["done", "done", "to do", "done"]),
    ("unit", ["GeV", "GeV", "GeV", "GeV"]),
    ("", ["see text", "Table 3", "1.5 years", ""]),
    ("#year", ["2019", "2016", "2014", "2023"]),
    ("# events", ["1200", "310", "88", "9000"]),
]
NAMES = [
    ["ATLAS", "CMS", "D0", "CDF"],
    ["Run 1", "Run 2", "Run 3", "HL-LHC"],
    ["13 TeV", "8 TeV", "7 TeV", "5 TeV"],
    ["e+jets", "μ+jets", "all-jets, boosted", "dilepton"],
    ["LEP", "Tevatron", "LHC", "mu"],
    ["stat", "value", "delta", "epsilon"],
]
_ON_A_TABLE = [
    "average {} --epsilon y*=0.4",
    "fit {} --fix y1=0.5 --bounds y2=-0.1,0.1 --epsilon *=0.2",
    "interval {} --parameter y2 --epsilon y2=0.3",
]
_ON_A_WORKSPACE = ["fit", "cls", "significance", "interval", "gof", "limit"]


def ordinary_table(seed):
    """With the titles that every release knows, among columns of remarks."""
    rng = np.random.default_rng(seed)
    count, delimiter = int(rng.integers(2, 5)), str(rng.choice(list(",,,;\t|")))
    mark = "," if delimiter == ";" and rng.random() < 0.5 else "."

    def numbers(low, high):
        return [f"{n:.2f}".replace(".", mark) for n in rng.uniform(low, high, count)]

    case = [str.lower, str.title, str.upper][rng.integers(3)]
    columns = [("value", numbers(171, 174)), ("stat", numbers(0.1, 1)), ("syst", numbers(0.1, 1))]
    columns += [("epsilon", numbers(0.1, 0.5))] * int(rng.integers(2))
    columns = [(case(title), cells) for title, cells in columns]
    if title := str(rng.choice(["name", "name", "Experiment", "Channel", "who", ""])):
        columns.insert(0, (title, NAMES[rng.integers(len(NAMES))][:count]))
    for which in rng.choice(len(REMARKS), rng.integers(0, 4), replace=False):
        title, cells = REMARKS[which]
        columns.insert(
            rng.integers(len(columns) + 1), (title, list(rng.permutation(cells))[:count])
        )
    text = io.StringIO()
    text.write(str(rng.choice(["", "", "Top mass, 2024\n", "# from the note\n\n"])))
    rows = zip(*([title, *cells] for title, cells in columns), strict=True)
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _written_freely(seed):
    styles, writers = list(table_forms.STYLES.values()), list(table_forms.CONTAINERS.items())
    writers = [write for name, write in writers if "xlsx" not in name]
    rows = table_forms.changed(table_forms.drawn(seed), *styles[seed % len(styles)])
    return writers[seed // len(styles) % len(writers)](rows)


def inputs(tables=150, workspaces=6):
    """The name of each file, its content, and the command lines."""
    for seed in range(tables):
        name = f"ordinary_{seed}.csv"
        lines = ["average {}", _ON_A_TABLE[seed % len(_ON_A_TABLE)]]
        yield name, ordinary_table(seed), [line.format(name) for line in lines]
    for seed in range(tables // 3):
        yield f"free_{seed}.txt", _written_freely(seed), [f"average free_{seed}.txt"]
    for seed in range(workspaces):
        name = f"workspace_{seed}.json"
        yield name, json.dumps(support.generated(seed)), [f"{c} {name}" for c in _ON_A_WORKSPACE]
