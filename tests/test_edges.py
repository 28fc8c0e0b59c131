"""Models at a physical edge: negative signals, empty bins, kinks, bounds and missing pieces."""

from xml.etree import ElementTree

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ROOT,
    built,
    case,
    codes,
    lowest_twice_nll,
    modifier,
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_gvm

CASES = ROOT / "tests" / "cases"
EPSILON = {"*": 0.3}
LINEAR = {"normsys": {"interpcode": "code1"}, "histosys": {"interpcode": "code0"}}

pytestmark = pytest.mark.usefixtures("engine")


def ratio_by_scipy(data, model, mu):
    return lowest_twice_nll(data, model, mu) - lowest_twice_nll(data, model)


def test_an_interval_goes_on_where_other_parameters_repair_a_yield():
    arguments = built(case("negative_signal_empty_bin"))
    assert pyhf_gvm.interval(*arguments).intervals[0] == pytest.approx((-0.6158, -0.2640), abs=1e-4)
    scan = pyhf_gvm.scan(*arguments, values=[-0.5, -1])
    assert scan.statistic == pytest.approx((0.1919, 5.507), abs=5e-4)
    assert "impossible-value" not in codes(scan)


def test_the_same_with_epsilon():
    arguments = built(case("negative_signal_empty_bin"), EPSILON)
    result = pyhf_gvm.interval(*arguments)
    for end in result.intervals[0]:
        assert ratio_by_scipy(*arguments, end) == pytest.approx(result.bartlett_factor, abs=2e-3)
    scan = pyhf_gvm.scan(*arguments, values=[-0.5, -1])
    assert scan.statistic == pytest.approx(
        [ratio_by_scipy(*arguments, x) for x in (-0.5, -1)], abs=1e-3
    )


def test_a_fit_from_an_impossible_start():
    assert pyhf_gvm.fit(*built(case("negative_signal")), fix={"mu": -8}).twice_nll == pytest.approx(
        53.936, abs=1e-3
    )
    arguments = built(case("negative_signal"), EPSILON)
    assert pyhf_gvm.fit(*arguments, fix={"mu": -8}).twice_nll == pytest.approx(
        lowest_twice_nll(*arguments, mu=-8), abs=1e-3
    )


def test_rankings_and_toys_find_the_edge_too():
    arguments = built(case("negative_signal_empty_bin"), EPSILON)
    ranked = pyhf_gvm.ranking(*arguments)
    assert np.isfinite([entry.impact for entry in ranked.parameters]).all()
    assert pyhf_gvm.coverage(*arguments, value=-0.6, ntoys=40, seed=1).toy_failures == 0


def with_empty_bins(seed):
    rng = np.random.default_rng(seed)
    bins = int(rng.integers(2, 4))
    background = rng.uniform(1, 8, bins)
    counts = rng.poisson(background) * (np.arange(bins) > rng.integers(bins - 1))
    errors = (background * rng.uniform(0.2, 0.5, bins)).tolist()
    spec = workspace(
        counts.tolist(),
        signal(rng.uniform(1, 6, bins).tolist()),
        sample(
            "background",
            background.tolist(),
            normsys("rate", rng.uniform(1.1, 1.5), epsilon=float(rng.choice([0, 0.3]))),
            modifier("bins", str(rng.choice(["shapesys", "staterror"])), errors),
        ),
        parameters=[{"name": "mu", "bounds": [[-10, 10]]}],
    )
    return spec, -float(rng.uniform(0.3, 2.5))


@given(st.integers(0, 10**6))
def test_negative_signals_against_a_constrained_minimiser(seed):
    spec, mu = with_empty_bins(seed)
    data, model = built(spec)
    for fixed in (None, mu):
        result = pyhf_gvm.fit(data, model, fix=None if fixed is None else {"mu": fixed})
        assert model.expected_actualdata(result.parameters).min() > -1e-9
        assert result.twice_nll == pytest.approx(
            lowest_twice_nll(data, model, fixed, starts=2), abs=2e-3
        )


def test_a_minimum_on_a_kink():
    arguments = built(case("one_sided"), modifier_settings=LINEAR)
    assert pyhf_gvm.hypotest(1, *arguments).cls_obs == pytest.approx(0.27229, abs=1e-5)
    assert pyhf_gvm.significance(*arguments).p_value == pytest.approx(0.13574, abs=1e-5)
    assert pyhf_gvm.upper_limit(*arguments).limit_obs == pytest.approx(1.62, abs=5e-3)
    arguments = built(case("one_sided"), EPSILON, modifier_settings=LINEAR)
    statistic = pyhf_gvm.significance(*arguments).statistic
    assert statistic == pytest.approx(ratio_by_scipy(*arguments, 0.0), abs=1e-3)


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


def deficit(low=0):
    background = sample("background", [50, 40], normsys("rate", 1.1), normsys("small", 1.02))
    bounds = [{"name": "mu", "bounds": [[low, 10]]}]
    return workspace([44, 30], signal([5, 10]), background, parameters=bounds)


def test_the_ranking_of_a_deficit_lets_the_signal_go_negative():
    result, wide = (pyhf_gvm.ranking(*built(deficit(low))) for low in (0, -10))
    assert "negative-signal" in codes(result)
    assert result.best_fit < 0
    assert [p.name for p in result.parameters] == ["rate", "small"]
    assert result.parameters[0].impact == pytest.approx(wide.parameters[0].impact)
    held = pyhf_gvm.ranking(*built(deficit()), bounds={"mu": (0, 10)})
    assert all(any(p.impact_at_bound) for p in held.parameters)
    assert "at-bound" in codes(held)
    legend = pyhf_gvm.plot.ranking(held).legends[0].get_texts()
    assert any("bound" in text.get_text() for text in legend)


def test_qtilde_says_when_it_ignores_a_negative_bound():
    data, model = built(deficit(-10))
    result = pyhf_gvm.hypotest(1, data, model)
    assert "negative-bound" in codes(result)
    assert result.cls_obs == pytest.approx(
        float(pyhf.infer.hypotest(1, *built(deficit()))), rel=1e-3
    )
    assert "negative-bound" not in codes(pyhf_gvm.hypotest(1, [60, 55, *data[2:]], model))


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
