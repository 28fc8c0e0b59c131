"""What a datacard's lines mean, against closed forms; several cards; and what is refused."""

import logging
import math

import numpy as np
import pytest
from cards import every_term, write_shapes
from formats.test_histfactory import at
from support import ROOT, codes, problem_of

import pyhf_gvm

EXAMPLE = ROOT / "examples" / "datacard" / "card.txt"
COUNTING = """\
imax 2
jmax 1
kmax *
bin a b
observation 21 48
bin     a   a   b   b
process sig bkg sig bkg
process 0   1   0   1
rate    6   14  2   40
lumi lnN 1.03 -       1.03 -
jes  lnN -    0.8/1.1 -    1.2
"""
SHAPED = """\
imax 1
jmax 1
kmax *
shapes * * shapes.csv $CHANNEL:$PROCESS $CHANNEL:$PROCESS:$SYSTEMATIC
bin a
observation 37
bin     a   a
process sig bkg
process 0   1
rate    -1  32
jes shape - 1
"""
HISTOGRAMS = {
    "a,data_obs,nominal": [25, 12],
    "a,sig,nominal": ([1, 3], [0.5, 0.5]),
    "a,bkg,nominal": ([24, 8], [2, 4]),
    "a,bkg,jesUp": [24, 16],
    "a,bkg,jesDown": [22, 2],
}


@pytest.fixture
def card(saved, tmp_path):
    write_shapes(tmp_path / "shapes.csv", HISTOGRAMS)
    return lambda text, name="card.txt": saved(text, name)


def yields(path, **values):
    problem = problem_of(pyhf_gvm.Workspace.read(path))
    return problem.likelihood.response.expected(at(problem, values))[0]


def test_an_asymmetric_log_normal(engine, card):
    """It is smooth within |θ| < 0.5."""
    up, down, u = math.log(1.1), math.log(0.8), 0.5
    inside = 0.125 * (up - down + (up + down) * (3 * u**5 - 10 * u**3 + 15 * u) / 8)
    for theta, factor in ((-2, 0.64), (0.25, math.exp(inside)), (0.5, 1.1**0.5)):
        found = yields(card(COUNTING), r=0, jes=theta)
        assert found == pytest.approx([14 * factor, 40 * 1.2**theta])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        # The norm goes to an lnN. The rest reaches the floor, and is scaled back to the rate.
        (SHAPED, [0.75**2 * 32, 0]),
        (SHAPED + "a autoMCStats -1", [0.75**2 * 104 / 3, 0]),
        (SHAPED + "a autoMCStats -1 0 2", [20, 0]),
        (SHAPED.replace("shape -", "shapeN -"), 0.75**2 * 32 * np.array([121, 3]) / 124),
        (SHAPED.replace("- 1", "- 0.5"), [22, 2]),
        (SHAPED.replace("jes shape - 1", "jes shape? 1.1 1"), [0.75**2 * 32, 0]),
    ],
)
def test_shapes(engine, card, text, wanted):
    assert yields(card(text), r=0, jes=-2) == pytest.approx(wanted, rel=2e-6, abs=1e-7)


def test_mc_errors(engine, card):
    """The second bin has 4 effective events of background, and the signal has 36 there."""
    path = card(SHAPED + "k rateParam a bkg 1\n* autoMCStats 10")
    values = {"prop_bina_bin0": 1.5, "prop_bina_bin1_bkg": 6, "prop_bina_bin1_sig": -1}
    wanted = [3 + 48 + 1.5 * math.hypot(3 * 0.5, 2 * 2), 9 - 3 * 0.5 + 16 * 6 / 4]
    assert yields(path, r=3, k=2, **values) == pytest.approx(wanted)


def test_a_sideband_with_mc_errors_scales_the_histogram(card):
    path = card(SHAPED + "n gmN 16 - 2\n* autoMCStats -1")
    assert yields(path, r=0, n=8) == pytest.approx([12, 4])


def test_formulas(card):
    lines = "x extArg 2 [0,5]\ny rateParam a bkg (@0*MH/240) x,MH\nz rateParam b * @0+@1 y,lumi\n"
    lines += "x flatParam\nidle param 3 1\n"
    found = yields(card(COUNTING + lines), r=1, x=3, lumi=1, idle=4)
    assert found == pytest.approx([6.18 + 21, 2.5 * 42.06])


def test_the_pull_of_a_count_is_in_its_own_sigma(card):
    fit = pyhf_gvm.fit(pyhf_gvm.Workspace.read(card(COUNTING + "n gmN 16 - - - 2.5"))).to_dict()
    assert fit["pulls"]["n"][0] == pytest.approx((fit["mle_parameters"]["n"][0] - 16) / 4)


@pytest.mark.parametrize(
    ("edits", "table"),
    [
        (["drop bkg b j.s"], "jes lnN - 0.8/1.1 - -"),
        (["drop * * none ifexists", "add sig a|b jes lnN 1.1"], "jes lnN 1.1 0.8/1.1 1.1 1.2"),
        (["add bkg b jes lnN 1.3 overwrite"], "jes lnN - 0.8/1.1 - 1.3"),
        ([r"rename bkg b j(.*) b_\1"], "jes lnN - 0.8/1.1 - -\nb_es lnN - - - 1.2"),
        (["rename jes other", "changepdf other lnU"], "other lnU - 0.8/1.1 - 1.2"),
    ],
)
def test_nuisance_edit(command, card, edits, table):
    edited = COUNTING + "".join(f"nuisance edit {edit}\n" for edit in edits)
    typed = COUNTING.rpartition("jes")[0] + table
    assert command.json("convert", card(edited)) == command.json("convert", card(typed))


def test_a_renamed_param_takes_its_formulas_along(card):
    lines = "k rateParam a bkg 1\nk param 1 0.1\nf rateParam b bkg @0^2 k\nnuisance edit rename k n"
    assert yields(card(COUNTING + lines), r=0, n=1.2) == pytest.approx([16.8, 57.6])


@pytest.mark.parametrize(
    "typed",
    [
        lambda text: text.replace(" ", "\t").replace("\n", " \r\n"),
        lambda text: "\ufeffMy search, résumé\n\n" + text.replace("\n", "\n-----\n\n# note\n"),
        lambda text: text.replace("\n", "   # 1 2\n").replace("imax 2", "imax *"),
        lambda text: text.replace("1.2\n", "1.2 20% from Z+jets").replace(
            "kmax *", "kmax 2 of them"
        ),
        lambda text: text.replace(" - ", " -- ", 1).replace(" -\n", " 1.0\n"),
        lambda text: text.replace("observation", "Observation").replace("\n", "\r"),
        lambda text: text.replace("imax 2\njmax 1\nkmax *\nbin a b\n", ""),
        lambda text: "\n".join(np.array(text.split("\n"))[[0, 1, 2, 3, 4, 5, 7, 6, 8, 9, 10]]),
    ],
)
def test_cards_as_people_type_them(command, card, typed):
    assert command.json("convert", card(typed(COUNTING))) == command.json("convert", card(COUNTING))


def test_epsilon_reaches_the_gaussian_constraints(command, tmp_path):
    path = every_term(tmp_path, 0)

    def reached(*rules):
        sources = command.json("inspect", path, *(f"--epsilon={own}=0.3" for own in rules))[
            "sources"
        ]
        return {source["name"] for source in sources if source["epsilon"]}

    assert reached("*") == {"lumi", "skew", "cut", "jes", "jer", "logs", "ktop"}
    assert reached("theory", "side") == {"skew", "cut", "side"}
    assert reached("prop_bin*bin?") == {"prop_binmc_bin0", "prop_binmc_bin1"}


def test_epsilon_in_comments(command, card):
    first = card(COUNTING + "# gvm-epsilon: *=0.1 jes=bad\n## gvm-epsilon: lumi=0.6")
    assert pyhf_gvm.Workspace.read(first).model().epsilon == {"jes": 0.3, "lumi": 0.1}
    other = card(COUNTING.replace("lumi", "pu"), "other.txt")
    assert pyhf_gvm.Workspace.read([first, other]).model().epsilon == {"jes": 0.3, "lumi": 0.1}
    other = card(COUNTING + "# gvm-epsilon: jes=0.2", "other.txt")
    assert "line 12: rule 'jes'. They are one parameter" in command.refusal("fit", first, other)
    assert "line 12: rule 'jas': matches no" in command.refusal(
        "fit", card(COUNTING + "# gvm-epsilon: jas=0.2")
    )


def test_groups_are_those_of_the_breakdown(command):
    names = {own["name"] for own in command.json("breakdown", EXAMPLE)["groups"]}
    assert names == {"theory", "experiment", "MC statistics", "data statistics"}
    chosen = command.json("breakdown", EXAMPLE, "--group", "th=theory")["groups"]
    assert next(own for own in chosen if own["name"] == "th")["sources"]


def test_several_cards(command, card):
    one = card(COUNTING + "k rateParam * bkg 1 [0,3]\nnuisance edit drop * b lumi", "one.txt")
    two = card(SHAPED + "* autoMCStats 0", "two.txt")
    whole = """\
        imax 3
        jmax 1
        shapes * * FAKE
        shapes * ch2 shapes.csv a:$PROCESS a:$PROCESS:$SYSTEMATIC
        bin mu_a mu_b ch2
        observation 21 48 37
        bin mu_a mu_a mu_b mu_b ch2 ch2
        process sig bkg sig bkg sig bkg
        process 0 1 0 1 0 1
        rate 6 14 2 40 -1 32
        lumi lnN 1.03 - - - - -
        jes shape? - 0.8/1.1 - 1.2 - 1
        k rateParam mu_* bkg 1 [0,3]
        ch2 autoMCStats 0
    """
    wanted = command.json("convert", card(whole))
    assert command.json("convert", f"mu={one}", two) == wanted
    assert dict(pyhf_gvm.Workspace.read({"mu": one, "ch2": two})) == wanted
    assert "is no binned model" in command.refusal("fit", one, ROOT / "examples" / "masses.csv")
    assert "has a channel 'x' too" in command.refusal("fit", f"x={two}", f"x={two}")
    other = card(COUNTING.replace("lumi lnN", "lumi lnU"), "other.txt")
    assert "other.txt: line 10: 'lumi' is lnU here and lnN in" in command.refusal("fit", one, other)


def test_the_range_of_r_grows_for_a_limit(card):
    strong, weak = (
        pyhf_gvm.upper_limit(pyhf_gvm.Workspace.read(card(text)))
        for text in (COUNTING, COUNTING.replace("6   14  2", "0.06 14 0.02"))
    )
    assert weak.limit_obs == pytest.approx(100 * strong.limit_obs, rel=1e-3)
    assert "at-bound" not in codes(weak)


def test_the_range_of_a_nuisance_holds_for_cls_alone(card):
    """As in Combine, whose fits lift it."""
    space = pyhf_gvm.Workspace.read(
        card(COUNTING.replace("21 48", "21 4800").replace("2   40", "0 40"))
    )
    assert pyhf_gvm.fit(space).to_dict()["mle_parameters"]["jes"][0] > 15
    assert "jes = 7" in " ".join(own.message for own in pyhf_gvm.hypotest(1.0, space).warnings)


def test_the_mass(command):
    assert "at --mass 125: " in (message := command.refusal("fit", EXAMPLE, "--mass", 125))
    assert "has no histogram 'SR/higgs125'. Did you mean 'higgs120'" in message
    assert "Drop --mass" in command.refusal("fit", ROOT / "examples" / "search.json", "--mass", 1)


def test_a_doubled_rate_parameter_is_told(card, caplog):
    with caplog.at_level(logging.WARNING):
        found = yields(card(COUNTING + "k rateParam * bkg 2\nk rateParam a bkg 2"), r=0)
    assert found == pytest.approx([56, 80])
    assert "line 13, column 2 ('bkg' in 'a'): 'k' multiplies it once more" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTING + "pdf discrete", "line 12: 'discrete' chooses"),
        (
            COUNTING + "x lnn 1.1 - - -",
            "line 12: 'x lnn' is no known kind of line. Did you mean 'lnN'",
        ),
        (COUNTING + "x shapeL 1 - - -", "line 12: the type 'shapeL'"),
        (COUNTING + "x lnN 1.1 - -", "line 12: 'x' has 3 columns for 4 processes, so column 4"),
        (COUNTING + "x lnN 1.1 - - - 1.2", "line 12: 'x' has 5 columns for 4 processes"),
        (COUNTING + "x lnN - 1,1 - -", "line 12, column 2 ('bkg' in 'a'): '1,1' is not a number"),
        (COUNTING + "x lnN - - -1.1 -", "line 12, column 3 ('sig' in 'b'): a lnN cannot be neg"),
        (COUNTING + "x gmN 4 - 1 - -", "line 12, column 2 ('bkg' in 'a'): 4 × 1 is not the rate"),
        (COUNTING + "x gmM - 0.1 - 0.2", "line 12: a gmM has one relative error"),
        (COUNTING + "jes param 1 2", "line 12: 'jes' has another constraint"),
        (COUNTING + "x rateParam c bkg 1", "line 12: 'c' matches no channel"),
        (COUNTING + "x rateParam a bkg f.root:w", "line 12: there is no file 'f.root'"),
        (COUNTING + "x rateParam a bkg 1 0,5", "line 12: '0,5' is no range"),
        (COUNTING + "x rateParam a bkg @0*2 y", "line 12: there is no parameter 'y'"),
        (COUNTING + "x rateParam a bkg @0*2 x", "line 12: 'x' depends on itself"),
        (COUNTING + "x rateParam a bkg @1 jes", "line 12: '@1' is not among"),
        (COUNTING + "nuisance edit merge * * a b", "line 12: 'nuisance edit merge' is not read"),
        (COUNTING + "nuisance edit add * * jes lnN 1.1 addq", "'addq' is not read"),
        (COUNTING + "nuisance edit freeze je", "line 12: 'je' matches nothing"),
        (COUNTING.replace("kmax *", "kmax 3"), "line 3: kmax is '3', but the card has 2"),
        (COUNTING.replace("bin a b", "bin a c"), "line 4: the channel 'b'"),
        (COUNTING.replace("21 48", "21"), "line 5: 'observation' has 1 columns for 2 channels"),
        (COUNTING.replace("observation", "observed"), "line 5: 'observed' is no line"),
        (COUNTING.replace("2   40", "2"), "line 9: 'rate' has 3 columns"),
        (COUNTING.replace("2   40", "2 -1"), "line 9, column 4 ('bkg' in 'b'): a rate cannot be"),
        (COUNTING.partition("rate")[0], "no 'rate' line"),
        (SHAPED.replace("32", "33"), "line 10, column 2 ('bkg' in 'a'): the rate is 33, but"),
        (SHAPED.replace("37", "38"), "line 6, channel 'a': the observation is not the integral"),
        (SHAPED.replace("- 1", "1 1"), "line 11, column 1 ('sig' in 'a'): "),
        (SHAPED.replace("- 1", "1 1"), "shapes.csv: has no histogram 'a:sig:jesDown'"),
        (SHAPED.replace("shapes.csv $", "w.root w:$"), "line 4: there is no file 'w.root'"),
        (
            SHAPED.replace("shapes.csv", "shapes.pkl"),
            "line 4: 'shapes.pkl' is neither ROOT nor CSV",
        ),
        (SHAPED.replace("shapes.csv", "other.csv"), "line 4: there is no file 'other.csv'"),
        (
            SHAPED + "jes shapeN - 1",
            "line 12, column 2 ('bkg' in 'a'): one process cannot have both",
        ),
        (SHAPED + "* autoMCStats 0 0 3", "line 12: after the threshold"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals(command, card, text, message):
    assert message in command.refusal("fit", card(text))
