"""Cards that were chosen to break the reader, with the values of Combine 10.6."""

import json

import numpy as np
import pytest
from cards import write_shapes
from formats.test_datacards import COUNTING, HISTOGRAMS, SHAPED, yields
from formats.test_histfactory import check_points
from support import ROOT, SHARED, codes, problem_of, realdata

import pyhf_gvm
from pyhf_gvm.formats.roofit.histograms import RootFiles

CASES = ROOT / "tests" / "cases" / "awkward_cards"
EDITS = ROOT / "tests" / "cases" / "card_edits"
DIFFERS, SUSPECT = "read-differently", "suspect-input"


def read(name):
    pair = sorted(CASES.glob(f"{name}_[ab].txt"))
    return pyhf_gvm.Workspace.read(pair or CASES / f"{name}.txt")


def told(workspace):
    return [(own.code, own.message) for own in workspace.warnings]


@pytest.fixture
def card(saved, tmp_path):
    write_shapes(tmp_path / "shapes.csv", HISTOGRAMS)
    return lambda text, name="card.txt": saved(text, name)


@pytest.mark.parametrize(
    ("name", "limit", "code", "words"),
    [
        ("buffer", 1.429, None, None),
        ("ext_comb", 1.345, SUSPECT, "_a.txt: line 10"),
        ("cycles/card", 1.997, SUSPECT, "later version of 'SR/data_obs' (cycle 2)"),
        ("wild_comb", 2.148, DIFFERS, "takes 'sig' from line 5"),
        ("alternation", 3.372, DIFFERS, "misses 'ttV'"),
        ("star_comb", 2.245, DIFFERS, "'drop (sig|tt|ttV) ch1 xs ifexists', which misses 'ttV'"),
        ("edit_named_comb", 2.245, DIFFERS, "ch1sr"),
        ("editorder2_comb", 2.313, DIFFERS, "sorts the edits"),
        ("duprow_comb", 2.215, DIFFERS, "only the last row called 'xs'"),
        ("rename_wipe", 4.265, DIFFERS, "also erases 'b'"),
        ("axis_range", 2.148, DIFFERS, "range on its axis"),
        ("obs_first", 4.614, DIFFERS, "ignores a 'bin' line"),
        ("param_space", 3.253, DIFFERS, "has a space in it"),
    ],
)
def test_limits_and_their_warnings(name, limit, code, words):
    workspace = read(name)
    result = pyhf_gvm.upper_limit(workspace, only="observed")
    # Those two are Combine's limits, which it finds to 0.5%.
    tolerance = 0.005 * limit if name in ("buffer", "ext_comb") else 0.001
    assert result.limit_obs == pytest.approx(limit, abs=tolerance)
    assert [own.code for own in workspace.warnings] == [code] * bool(code)
    for own in workspace.warnings:
        assert words in own.message
        assert own in result.warnings


@pytest.mark.parametrize(
    ("name", "code", "line"),
    [
        ("rp_order", SUSPECT, 11),
        ("extra_column", SUSPECT, 10),
        ("epsilon_comment", SUSPECT, 11),
        ("freeze_early", DIFFERS, 11),
        ("flat_stale", SUSPECT, 11),
        ("drop_absent", SUSPECT, 11),
        ("rename_param", DIFFERS, 14),
        ("shape_on_count", SUSPECT, 11),
        ("param_comb_range", SUSPECT, 11),
    ],
)
def test_warnings_name_their_line(name, code, line):
    [(found, message)] = told(read(name))
    assert found == code
    assert f".txt: line {line}" in message


def test_what_those_cards_mean():
    def bounds(name):
        return problem_of(read(name)).bounds(problem_of(read(name)).index("k"))

    assert bounds("rp_order") == (0.9, 1.1)
    assert read("freeze_early").model().config.param_set("k").suggested_fixed == [True]
    assert dict(read("flat_stale")) == dict(read("drop_absent")) == dict(read("shape_on_count"))
    assert yields(CASES / "rename_param.txt", r=0, k=1.5) == pytest.approx([45])
    assert "q" not in problem_of(read("rename_param")).names
    up, nominal = (yields(CASES / "rename_kind.txt", r=r, jes=1) for r in (1, 0))
    at_rest = np.subtract(*(yields(CASES / "rename_kind.txt", r=r) for r in (1, 0)))
    assert up - nominal == pytest.approx(1.2 * at_rest)


def edited_cards():
    for folder in sorted(EDITS.iterdir()):
        yield pytest.param(folder, folder / "card.txt", id=folder.name)
        parts = sorted(folder.glob("?.txt"))
        if parts:
            named = dict(zip(("mu", "count", "el"), parts, strict=False))
            yield pytest.param(folder, named if len(parts) == 3 else parts, id=f"{folder.name}+")


@pytest.mark.parametrize(("folder", "given"), list(edited_cards()))
def test_edits_meet_combine_or_warn_exactly_where_they_do_not(folder, given):
    expected = json.loads((folder / "expected.json").read_text())
    workspace = pyhf_gvm.Workspace.read(given)

    def check():
        problem = problem_of(workspace)
        floating = {n for n, own in expected["parameters"].items() if not own.get("constant")}
        assert set(np.array(problem.names)[problem.floating]) == floating
        check_points(workspace, expected["points"])

    if DIFFERS in codes(workspace):
        with pytest.raises(AssertionError):
            check()
    else:
        check()


@pytest.mark.parametrize(
    "comment",
    [
        "## gvm-epsilon: jes=0.3",
        "# gvm-epsilons: jes=0.3",
        "# gvm\u2013epsilon: jes=0.3",
        "# gvm-epislon: jes=0.3",
        "# GVM eps jes 0.3",
        "# gvm: jes=bad",
        "# epsilon: jes=0.3",
        "# ε: jes = 0.3",
        "# from the note # gvm-epsilon: jes=0.3",
        "# from the note, gvm-epsilon: jes=0.3",
        "# gvm-epsilon: lumi=0.1 # gvm-epsilon: jes=0.3",
        "# gvm-epsilon: lumi=0.1\n#    jes=0.3",
        "x lnN 1.1 - - - gvm-epsilon: x=0.3",
        "--- gvm-epsilon: jes=0.3",
    ],
)
def test_an_attempt_to_give_epsilon_is_never_passed_over(card, comment):
    [(code, message)] = told(pyhf_gvm.Workspace.read(card(COUNTING + comment)))
    assert code == SUSPECT
    assert f"line {12 + comment.count(chr(10))}: this looks like epsilon" in message


@pytest.mark.parametrize(
    "lines",
    [
        "# epsilon = 0.9 is the efficiency\n# mass=125\n# written for pyhf-gvm",
        "# gvm-epsilon: jes=0.3  # from the note\n# The rest is Gaussian.",
        "x lnN 1.1 - - - 10% on the signal\ny lnN 1.1 - - - 2016 data\nz lnN 1.1 - - - 2.5 % of it",
        "x lnN 1.1 - - - // a remark\ny lnN 1.1 - - - -- another",
        "jes lnN 1.1 - - -",
        "nuisance edit drop * * absent ifexists\nnuisance edit drop sig|bkg * lumi",
        "shapes lnN 1.1 - - -",
    ],
)
def test_ordinary_cards_stay_silent(card, lines):
    assert not pyhf_gvm.Workspace.read(card(COUNTING + lines)).warnings


@realdata
@pytest.mark.long
def test_the_only_warning_on_real_cards_is_of_their_known_cycles():
    for path in sorted((SHARED / "formats" / "datacards").glob("*/expected.json")):
        expected = json.loads(path.read_text())
        if "parameters" in expected:
            own = pyhf_gvm.Workspace.read(path.parent / expected["card"], mass=expected["mass"])
            cycles = ["later version" in message for _, message in told(own)]
            assert cycles == [True, True] * (path.parent.name == "ci-large-yields")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (COUNTING + "x lnN - - - 0.98 / 1.15", "line 12: 'x' has a column for each"),
        (COUNTING.replace("2   40", "2 40 7 events"), "line 9: 'rate' has a column for each"),
        (COUNTING + "lumi lnN 1.03 - - -", "line 12: 'lumi' is in line 10 too"),
        (COUNTING + "# gvm-epsilon: jes=0.3 *=0.1", "rule 'jes' has no effect"),
        (COUNTING + "nuisance edit drop * * x ifexists\nx lnN 1.1 - - -", "does not reach 'x'"),
        (SHAPED.replace("jes shape -", "jse shape? -"), "no histogram for 'jseUp'"),
        (SHAPED.replace("jes shape - 1", "jse shape? - 0.5"), "read as an lnN of 0.5"),
        (SHAPED.replace("jes shape - 1", "jes shape? 1 1"), "column 1 ('sig' in 'a'): there is no"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_is_probably_not_meant(card, text, words):
    [(code, message)] = told(pyhf_gvm.Workspace.read(card(text)))
    assert code == SUSPECT
    assert words in message


def test_a_named_channel_that_combining_spreads_to_another_card(card):
    first = card(SHAPED + "nuisance edit add bkg .* x lnN 1.1", "first.txt")
    [(code, message)] = told(pyhf_gvm.Workspace.read({"e": first, "emu": card(SHAPED)}))
    assert code == DIFFERS
    assert "also reaches 'bkg' in 'emu'" in message


def test_lines_that_mean_the_same(command, card):
    def converted(text):
        return command.json("convert", card(text))

    for kind in ("shapeN", "shapeN?"):
        second = SHAPED.replace("shape -", f"{kind.replace('N', 'N2')} -").replace("x *", "x 1")
        assert converted(second) == converted(SHAPED.replace("shape -", f"{kind} -"))
    shapes = next(line for line in SHAPED.splitlines(True) if line.startswith("shapes"))
    assert converted(SHAPED.replace(shapes, "") + shapes) == converted(SHAPED)


def test_entries_in_the_buffer_are_binned_as_root_does():
    """With weights, uneven bins, two axes and entries on edges. The values are ROOT 6.40's."""
    with RootFiles() as files:
        for name, wanted in json.loads((CASES / "buffers.json").read_text()).items():
            found = files.histogram(CASES / "buffers.root", name)
            assert np.reshape(found[:2], (2, -1)) == pytest.approx(np.array(wanted), abs=1e-6)
        with pytest.raises(pyhf_gvm.InputError, match="BufferEmpty"):
            files.histogram(CASES / "buffers.root", "auto")
