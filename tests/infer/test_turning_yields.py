"""The cases of tests/cases/inference. Their values come from scans in numpy and exact sums."""

import numpy as np
import pytest
from support import ROOT

import pyhf_gvm

C = "--fix r=1 --poi c"


@pytest.fixture
def ask(command, monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "cases" / "inference")
    return lambda line: command.json(*line.split())


def message(result, code):
    return next(own["message"] for own in result["warnings"] if own["code"] == code)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("line", "pieces"),
    [
        (f"interval quadratic.txt {C}", [[-3.241, -2.859]]),
        (f"interval quadratic.txt {C} --epsilon bn=0.3", [[-3.241, -2.859]]),
        (f"scan quadratic.txt {C}", [[-3.241, -2.859]]),
        (f"scan quadratic.txt {C} --values -3.05,-2,0,1.3", [[-3.241, -2.859]]),
        ("interval two_coefficients.json --fix c2=0", [[-2.50, -1.53]]),
        ("interval two_coefficients.json --fix c2=0 --cl 0.95", [[-2.93, -0.87], [0.56, 2.11]]),
        ("interval two_coefficients.json --parameter c2", [[-1.30, 2.23]]),
        ("interval two_coefficients.json --parameter c2 --fix c1=0", [[1.52, 2.78]]),
        ("interval one_sided.json --parameter a", [[-1.451, -0.884], [0.737, 1.343]]),
        ("scan one_sided.json --parameter a", [[-1.451, -0.884], [0.737, 1.343]]),
    ],
)
def test_intervals(ask, line, pieces):
    np.testing.assert_allclose(ask(line)["intervals"], pieces, atol=0.01)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("optimizer", ["newton", "minuit"])
def test_fits(ask, optimizer):
    fitted = ask(f"fit quadratic.txt {C} --optimizer {optimizer}")["mle_parameters"]
    assert fitted["c"] == pytest.approx([-3.055], abs=0.001)
    assert ask(f"gof quadratic.txt {C}")["statistic"] == pytest.approx(0.84, abs=0.01)
    result = ask("fit two_coefficients.json")
    fitted = [*result["mle_parameters"]["c1"], *result["mle_parameters"]["c2"]]
    assert fitted == pytest.approx([-2.01, -0.13], abs=0.01)
    assert "differ most in 'c1'. The lowest was used; the next is 1.7 " in message(
        result, "several-minima"
    )


def test_rankings_have_every_piece(ask):
    [entry] = ask("ranking one_sided.json")["parameters"]
    np.testing.assert_allclose(entry["intervals"], [[-1.451, -0.884], [0.737, 1.343]], atol=0.01)
    entries = {own["name"]: own for own in ask("ranking two_coefficients.json")["parameters"]}
    np.testing.assert_allclose(entries["c2"]["intervals"], [[-1.30, 2.23]], atol=0.01)


def test_epsilon_does_not_take_the_name_of_the_coefficient(ask):
    result = ask("interval two_coefficients.json --epsilon th_*=0.4")
    assert result["best_fit"] == pytest.approx(-2.0, abs=0.05)
    assert "'c1'" in message(result, "several-minima")
    assert "th_" not in message(result, "several-minima")


@pytest.mark.parametrize(
    ("cl", "exact"), [(0.6827, [[-1.59, -0.92], [0.80, 1.90]]), (0.95, [[-2.03, 2.23]])]
)
def test_toys_give_the_feldman_cousins_set(ask, cl, exact):
    result = ask(f"interval weak_quadratic.txt {C} --calctype auto --seed 1 --cl {cl}")
    assert "the yields turn round in 'c'" in result["reason"]
    np.testing.assert_allclose(result["intervals"], exact, atol=0.06)


def test_auto_doubts_a_minimum_beyond_the_vertex(ask):
    result = ask(f"interval quadratic.txt {C} --calctype auto --seed 1 --precision 0.15")
    assert "the yields turn round in 'c'" in result["reason"]
    np.testing.assert_allclose(result["intervals"], [[-3.241, -2.859]], atol=0.06)


@pytest.mark.parametrize("more", ["", "--epsilon bn=0.4", "--calctype auto --seed 1"])
def test_the_limit_on_k_is_the_root_of_that_on_its_square(ask, more):
    on_k = ask(f"limit squared.txt --fix r=1 --poi k {more}")
    on_r = ask(f"limit squared.txt --fix k=1 {more}")
    close = 0.04 if "auto" in more else 0.005
    assert on_k["limit_obs"] == pytest.approx(np.sqrt(on_r["limit_obs"]), abs=close)
    assert on_k["limit_exp"][2] == pytest.approx(np.sqrt(on_r["limit_exp"][2]), abs=close)
    assert more or on_k["limit_obs"] == pytest.approx(1.379, abs=0.001)


@pytest.mark.parametrize("name", ["limit", "cls", "significance"])
def test_a_one_sided_result_says_which_side(ask, name):
    assert "for c > 0 alone" in message(ask(f"{name} quadratic.txt {C}"), "positive-side")
    codes = [own["code"] for own in ask(f"{name} quadratic.txt {C} --bounds c=0,10")["warnings"]]
    assert "positive-side" not in codes


@pytest.mark.parametrize(
    "options",
    [
        *(f"--calctype auto --only observed --seed {seed}" for seed in range(1, 7)),
        "--calctype auto --seed 1",
        "--calctype toybased --only observed --seed 1",
    ],
)
def test_a_toy_limit_after_a_deficit(ask, options):
    """With no events CLs is exp(−5r), whatever the background."""
    assert ask(f"limit deficit.txt {options}")["limit_obs"] == pytest.approx(0.599, rel=0.08)


def test_a_narrow_region(ask):
    [ring] = np.array(ask("region narrow.txt --parameter rV --cl 0.6827")["contours"][0])
    x, y = ring.T
    assert 0.5 * (x[:-1] @ y[1:] - x[1:] @ y[:-1]) == pytest.approx(0.0860, rel=0.01)
    assert [x.min(), x.max()] == pytest.approx([0.241, 1.865], abs=0.01)


def test_combines_range_of_r_cuts_nothing_short(ask):
    result = ask("significance large_r.txt")
    assert result["significance"] == pytest.approx(2.029, abs=0.001)
    assert [own["code"] for own in result["warnings"]] == ["few-events"]
    assert ask("significance large_r.txt --bounds r=0,20")["significance"] < 1


@pytest.mark.parametrize(
    "line",
    [
        f"quadratic.txt {C} --epsilon bn=0.4",
        f"weak_quadratic.txt {C}",
        "squared.txt --fix r=1 --poi k",
        pytest.param("two_coefficients.json --epsilon th_*=0.4", marks=pytest.mark.long),
    ],
)
def test_no_part_of_a_report_fails(line, command, ask, tmp_path):
    page = tmp_path / "report.html"
    result = command.run("report", *line.split(), "--calctype=asymptotics", "--output-file", page)
    assert result.exit_code == 0, result.output
    assert "internal error" not in page.read_text("utf-8")
    assert pyhf_gvm.__version__ in page.read_text("utf-8")
