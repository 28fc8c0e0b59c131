"""A bound that nobody chose cuts no result short. One that was chosen holds."""

import numpy as np
import pytest
from support import built, codes, histosys, modifier, normsys, sample, signal, workspace

import pyhf_gvm

FAINT = workspace([900], signal([2]), sample("b", [400]))
Z = np.sqrt(2 * (900 * np.log(900 / 400) - 500))


def test_the_signal_strength_passes_pyhfs_ten():
    data, model = built(FAINT)
    assert pyhf_gvm.fit(data, model).mle_parameters["mu"] == pytest.approx([250])
    assert pyhf_gvm.significance(data, model).significance == pytest.approx(Z)
    result = pyhf_gvm.interval(data, model)
    assert result.intervals[0] == pytest.approx((235.17, 265.17), abs=0.01)
    assert not result.warnings
    assert pyhf_gvm.hypotest(300, data, model).cls_obs < 0.001


@pytest.mark.parametrize("kind", ["normfactor", "shapefactor"])
@pytest.mark.parametrize("name", ["fit", "significance", "upper_limit"])
def test_so_does_a_free_background(kind, name):
    def result(unit):
        spec = workspace([130], signal([10]), sample("b", [unit], modifier("k", kind)))
        control = {"name": "CR", "samples": [sample("b", [10 * unit], modifier("k", kind))]}
        spec["channels"].append(control)
        spec["observations"].append({"name": "CR", "data": [1000]})
        found = getattr(pyhf_gvm, name)(*built(spec)).to_dict()
        return found.get("twice_nll") or found.get("significance") or found["limit_obs"]

    assert result(1) == pytest.approx(result(100), rel=1e-5)


def test_a_pull_passes_five_where_the_best_fit_does():
    """The second bin measures the pull to be 8."""
    shift = histosys("s", [1e4, 1.1e6], [1e4, 0.9e6])
    data, model = built(
        workspace([10_300, 1.8e6], signal([100, 0]), sample("b", [1e4, 1e6], shift))
    )
    assert pyhf_gvm.fit(data, model).mle_parameters["s"] == pytest.approx([8], abs=0.01)
    assert pyhf_gvm.interval(data, model, parameter="s").intervals[0][1] > 8
    for function in (pyhf_gvm.significance, pyhf_gvm.scan):
        assert "at-bound" not in codes(function(data, model))


def test_a_test_keeps_pyhfs_range_of_a_pull_and_says_so():
    data, model = built(workspace([500], signal([100]), sample("b", [100], normsys("s", 1.05))))
    result = pyhf_gvm.significance(data, model)
    background = 100 * 1.05**5
    assert result.statistic == pytest.approx(
        2 * (500 * np.log(500 / background) - 500 + background) + 25
    )
    assert "at-bound" in codes(result)


def test_a_chosen_bound_holds_even_if_it_equals_the_default():
    stated = workspace(
        [900], *FAINT["channels"][0]["samples"], parameters=[{"name": "mu", "bounds": [[0, 10]]}]
    )
    data, changed = built(FAINT)
    changed.config.param_set("mu").suggested_bounds = [(0, 12)]
    for result, bound in (
        (pyhf_gvm.fit(*built(stated)), 10),
        (pyhf_gvm.fit(*built(FAINT), bounds={"mu": (0, 10)}), 10),
        (pyhf_gvm.fit(*built(FAINT), par_bounds=[(0, 10)]), 10),
        (pyhf_gvm.fit(data, changed), 12),
    ):
        assert result.mle_parameters["mu"] == [bound]
        assert "at-bound" in codes(result)


def test_a_scan_of_a_parameter_without_effect_covers_its_default_range():
    data, model = built(workspace([100], signal([0]), sample("b", [100])))
    assert pyhf_gvm.interval(data, model).intervals == ((0, np.inf),)
    assert pyhf_gvm.scan(data, model).values[-1] == 10


def test_a_param_passes_its_four_sigma_unless_the_card_gives_a_range(command, saved):
    card = """imax 1
        jmax 1
        bin a
        observation 2e6
        bin a a
        process s b
        process 0 1
        rate 1 1e6
        k rateParam a b 1
        k param 1 0.1"""
    for stated, fitted in (("", 2.0), (" [0.6,1.4]", 1.4)):
        result = command.json("fit", saved(card + stated, "card.txt"), "--fix", "r=0")
        assert result["mle_parameters"]["k"] == pytest.approx([fitted], abs=1e-3)
