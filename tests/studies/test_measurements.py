"""Measurements of several quantities, against a separate implementation and closed forms."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from support import ROOT, case, codes, modifier, normsys, reference, sample, workspace

import pyhf_gvm

EXPECTED = reference("unfolding_expected.json")
DERIVED = {name: own["formula"] for name, own in EXPECTED["quantities"].items() if own["formula"]}
PATH = ROOT / "tests" / "cases" / "unfolding.json"
UNFOLDING = PATH, "--epsilon", "th_*=0.4"
CLAIMS = {
    "all_at_1": {"at": {"mu*": 1}},
    "all_equal": {"equal": "mu*"},
    "two_held": {"at": EXPECTED["two_held"]["at"]},
}


def unfolding():
    return pyhf_gvm.Workspace(case("unfolding")).with_epsilon({"th_*": 0.4})


@cache
def measured():
    groups = {"theory": "th_*"}
    return pyhf_gvm.measure(unfolding(), poi="mu*", derive=DERIVED, groups=groups, impacts="global")


def sigmas(p_value):
    return stats.norm.isf(0.5 * p_value)


def test_the_quantities(engine, size):
    options = {"poi": "mu*", "derive": DERIVED}
    corrected = pyhf_gvm.measure(unfolding(), **options).quantities
    plain = pyhf_gvm.measure(unfolding(), correction="none", **options).quantities
    assert list(corrected) == [*EXPECTED["best_fit"], *DERIVED]
    for name, value in EXPECTED["best_fit"].items():
        assert corrected[name].best_fit == pytest.approx(value, abs=1e-4)
    for name, wanted in EXPECTED["quantities"].items():
        width, ours = np.ptp(wanted["interval_uncorrected"]), corrected[name]
        found = plain[name].best_fit, *plain[name].intervals[0]
        ends = wanted["interval_uncorrected"]
        assert found == pytest.approx((wanted["best_fit"], *ends), abs=0.002 * width)
        assert ours.intervals[0] == pytest.approx(wanted["interval_bartlett_mc"], abs=0.02 * width)
        # The reference's 1.138 ± 0.009 for the ratio is low: see docs/validation.md.
        mean = 1.170 if name == "ratio" else wanted["mean_w_in_toys"]
        assert ours.bartlett_factor == pytest.approx(mean, abs=0.05)


@pytest.mark.long_on_numpy
@pytest.mark.parametrize("name", CLAIMS)
def test_compatibility(engine, name):
    wanted, result = EXPECTED[name], pyhf_gvm.compatibility(unfolding(), **CLAIMS[name])
    assert result.ndof == wanted["ndof"]
    assert result.statistic == pytest.approx(wanted["statistic"], abs=0.002)
    assert result.bartlett_factor == pytest.approx(wanted["mean_in_toys"] / result.ndof, abs=0.06)
    toys = pyhf_gvm.compatibility(unfolding(), precision=0.03, seed=1, **CLAIMS[name])
    for own in (result, toys):
        assert own.significance == pytest.approx(sigmas(wanted["p_value_toys"]), abs=0.1)
        assert own.significance == pytest.approx(sigmas(own.p_value))


def test_the_common_value_is_that_of_one_strength():
    spec = case("unfolding")
    for own in (m for s in spec["channels"][0]["samples"] for m in s["modifiers"]):
        own["name"] = "mu0" if own["type"] == "normfactor" else own["name"]
    one = pyhf_gvm.interval(pyhf_gvm.Workspace(spec).with_epsilon({"th_*": 0.4}))
    result = pyhf_gvm.compatibility(unfolding(), equal="mu*")
    assert result.common_value == pytest.approx(one.best_fit, abs=1e-5)


def test_the_covariance_has_the_fits_correlations_and_the_corrected_errors():
    result, fit = measured(), pyhf_gvm.fit(unfolding(), correlations=True)
    places = [fit.correlations.parameters.index(f"mu{index}") for index in range(4)]
    wanted = np.array(fit.correlations.matrix)[np.ix_(places, places)]
    halves = [np.ptp(own.intervals) / 2 for own in result.quantities.values()]
    assert np.array(result.correlation.matrix)[:4, :4] == pytest.approx(wanted, abs=1e-5)
    assert result.covariance.matrix == pytest.approx(
        result.correlation.matrix * np.outer(halves, halves)
    )
    gaussian = pyhf_gvm.measure(unfolding(), poi="mu*", gaussian=True)
    assert fit.uncertainties["mu0"][0] < gaussian.quantities["mu0"].uncertainty < halves[0]
    assert not result.warnings


def test_the_parts_add_up_and_the_correction_goes_to_the_sources_with_epsilon():
    plain = pyhf_gvm.breakdown(unfolding(), groups={"theory": "th_*"}).groups
    for own in measured().quantities.values():
        assert np.linalg.norm(list(own.groups.values())) == pytest.approx(own.uncertainty)
    ratios = {g.name: measured().quantities["mu0"].groups[g.name] / g.uncertainty for g in plain}
    assert ratios["data statistics"] == pytest.approx(ratios["other systematics"])
    assert ratios["data statistics"] == pytest.approx(1, abs=0.03)
    assert ratios["theory"] > 1.15


def test_global_impacts(engine, command):
    sources = command.json("ranking", *UNFOLDING, "--impacts", "global")["sources"]
    linear = pyhf_gvm.ranking(unfolding(), impacts="global", refit=0).sources
    wanted = EXPECTED["global_impacts_on_mu0"]
    assert {own["name"] for own in sources} == wanted.keys()
    for own, rough in zip(sources, linear, strict=True):
        low, high = wanted[own["name"]]
        assert own["global_impact"] == pytest.approx([low, high], abs=1e-4)
        assert measured().quantities["mu0"].global_impacts[own["name"]] == pytest.approx(
            (low, high), abs=1e-4
        )
        assert rough.global_impact[1] == pytest.approx((high - low) / 2, rel=0.02)
        assert (own["refitted"], rough.refitted) == (True, False)


def test_ranking_and_breakdown_give_a_source_one_share():
    sources = pyhf_gvm.ranking(unfolding()).sources
    groups = pyhf_gvm.breakdown(unfolding(), groups={own.name: own.name for own in sources}).groups
    wanted = {own.name: own.uncertainty for own in groups[1:]}
    assert {own.name: own.uncertainty for own in sources} == pytest.approx(wanted, rel=1e-4)


def test_a_line_through_gaussian_measurements_is_least_squares():
    x, y, shifts = np.arange(4.0), np.array([1.2, 2.9, 4.4, 7.1]), np.array([0.3, 0.2, 0.4, 0.6])
    sources = [
        {"name": "scale", "shifts": shifts},
        {"name": "own", "shifts": shifts / 2, "correlation": "none"},
    ]
    line = pyhf_gvm.Combination(y, stat=0.3, x=x, degree=1, sources=sources)
    parts = {
        "scale": np.outer(shifts, shifts),
        "own": np.diag(shifts**2 / 4),
        "data statistics": 0.09 * np.eye(4),
    }
    design, weight = np.vander(x, 2, increasing=True), np.linalg.inv(sum(parts.values()))
    estimator = [[1, 0], [0, 1], [1, 5]] @ np.linalg.solve(
        design.T @ weight @ design, design.T @ weight
    )
    groups = {"scale": "scale", "own": "own"}
    result = pyhf_gvm.measure(line, derive={"far": "c0+5*c1"}, groups=groups, impacts="global")
    covariance = estimator @ sum(parts.values()) @ estimator.T
    assert result.covariance.matrix == pytest.approx(covariance, rel=1e-3)
    for row, own in zip(estimator, result.quantities.values(), strict=True):
        assert own.best_fit == pytest.approx(row @ y)
        assert own.groups == pytest.approx(
            {k: np.sqrt(row @ v @ row) for k, v in parts.items()}, rel=1e-3
        )
        assert own.global_impacts["scale"] == pytest.approx((row @ shifts, -row @ shifts), abs=1e-5)
        assert own.global_impacts["own"][1] == pytest.approx(own.groups["own"], rel=1e-3)
    offset = estimator[:2] @ y - [1, 2]
    test = pyhf_gvm.compatibility(line, at={"c0": 1, "c1": 2})
    assert test.statistic == pytest.approx(offset @ np.linalg.solve(covariance[:2, :2], offset))


def test_the_measurements_of_an_average_are_its_channels():
    five = pyhf_gvm.Combination([8, 9, 14, 11, 12], stat=1, syst=1, epsilon=0.2)
    result, gof = pyhf_gvm.compatibility(five, channels=True), pyhf_gvm.goodness_of_fit(five)
    assert (result.statistic, result.ndof) == pytest.approx((gof.statistic, 4))
    assert result.p_value == pytest.approx(gof.p_value, rel=1e-4)
    assert [own.best_fit for own in result.strengths.values()] == pytest.approx([8, 9, 14, 11, 12])
    groups = {"early": "y[12]", "late": "y[345]"}
    two = pyhf_gvm.compatibility(five, channels=True, groups=groups, gaussian=True)
    assert two.statistic == pytest.approx((37 / 3 - 8.5) ** 2 / (2 / 2 + 2 / 3))


def test_a_statistics_only_result(command):
    best = {k: v[0] for k, v in command.json("fit", *UNFOLDING)["mle_parameters"].items()}
    fixed = [f"--fix={name}={value}" for name, value in best.items() if "mu" not in name]
    ours, wanted = (
        command.json("measure", *UNFOLDING, "--poi", "mu*", *own)["quantities"]["mu2"]
        for own in (["--fix", "*=best"], fixed)
    )
    assert ours["intervals"][0] == pytest.approx(wanted["intervals"][0], rel=1e-6)
    assert ours["best_fit"] == pytest.approx(best["mu2"], rel=1e-5)
    assert ours["uncertainty"] < 0.8 * measured().quantities["mu2"].uncertainty


def test_names_patterns_and_expected_data(command):
    line = "--poi mu1,mu3 --poi mu0 --asimov 2 --asimov mu3=0.5,mu2=1.5 --derive half=mu2/2"
    result = command.json("measure", PATH, *line.split(), "--bounds", "mu[01]=0,2.01")
    assert result["covariance"]["parameters"] == ["mu1", "mu3", "mu0", "half"]
    fitted = {name: own["best_fit"] for name, own in result["quantities"].items()}
    assert fitted == pytest.approx({"mu0": 2, "mu1": 2, "mu3": 0.5, "half": 0.75}, abs=1e-4)
    assert result["quantities"]["mu0"]["intervals"][0][1] == 2.01
    assert {"at-bound", "lopsided"} < set(result["quantities"]["mu0"]["warnings"])
    assert "lopsided" not in result["quantities"]["half"]["warnings"]
    held = command.json("fit", PATH, "--fix", "th_*=0.5")["mle_parameters"]
    assert [held[name] for name in held if name.startswith("th_")] == [[0.5]] * 3


def test_an_interval_in_pieces_is_not_left_to_the_matrix():
    quadratic = modifier("f", "normfactor", formula="1+mu^2")
    spec = workspace(
        [200], sample("s", [100], quadratic), parameters=[{"name": "mu", "bounds": [[-3, 3]]}]
    )
    result = pyhf_gvm.measure(pyhf_gvm.Workspace(spec | {"version": "1.1.0"}))
    assert "2 pieces" in next(own.message for own in result.warnings if own.code == "lopsided")
    assert "piece 2" in result.to_hepdata()


def test_parameters_that_the_data_cannot_tell_apart():
    samples = [sample(n, [50], modifier(n, "normfactor"), normsys("s", 1.1)) for n in ("mu", "nu")]
    twins = pyhf_gvm.Workspace(workspace([90], *samples))
    result = pyhf_gvm.measure(twins, poi="?u", derive={"both": "mu+nu"})
    assert "undetermined" in codes(result)
    assert result.to_dict()["correlation"]["matrix"][0][1] is None
    one = pyhf_gvm.interval(twins, fix={"nu": 0})
    assert result.quantities["both"].intervals[0] == pytest.approx(one.intervals[0], rel=1e-3)


def test_a_calibrated_region():
    at, wanted = EXPECTED["two_held"]["at"], EXPECTED["two_held"]["p_value_toys"]
    result = pyhf_gvm.region(unfolding(), poi=list(at), calctype="toybased", seed=1, points=15)
    logarithms = RegularGridInterpolator((result.y, result.x), np.log(result.p_values))
    assert sigmas(np.exp(logarithms((at["mu3"], at["mu0"])))) == pytest.approx(
        sigmas(wanted), abs=0.1
    )
    for cl, (ring,) in zip(result.cl, result.contours, strict=True):
        for point in ring[1 :: len(ring) // 3]:
            held = dict(zip(at, point, strict=True))
            toys = pyhf_gvm.compatibility(unfolding(), at=held, precision=0.03, seed=2)
            assert toys.significance == pytest.approx(sigmas(1 - cl), abs=0.13)


def test_toys_move_a_region_that_the_formulas_get_wrong():
    """Two measurements on their bounds have the critical value of a mixture of χ², not of χ²₂."""
    two = [
        sample(name, own, modifier(name, "normfactor"))
        for name, own in (("mu", [1e3, 0]), ("nu", [0, 1e3]))
    ]
    model = pyhf_gvm.Workspace(workspace([1e6 + 3e3, 1e6], *two, sample("b", [1e6, 1e6])))
    result = pyhf_gvm.region(model, parameters="nu", cl=0.6827, points=5, calctype="auto", seed=1)
    assert "near a bound of 'nu'" in result.reason
    highest = max(x for x, y in result.contours[0][0] if y == 0)
    tail = 0.5 * stats.chi2.sf((highest - 3) ** 2, [1, 2]).sum()
    assert sigmas(tail) == pytest.approx(1, abs=0.1)
    assert max(result.asymptotic.contours[0][0])[0] > highest + 0.15


def test_a_calibrated_scan(command):
    wanted = EXPECTED["quantities"]["total"]
    values = ",".join(map(str, [*wanted["interval_bartlett_mc"], wanted["best_fit"]]))
    line = "--derive", f"total={wanted['formula']}", "--poi", "total", "--values", values
    result = command.json("scan", *UNFOLDING, *line, "--calctype", "toybased", "--seed", 1)
    assert np.sqrt(result["corrected_statistic"]) == pytest.approx([1, 1, 0], abs=0.08)
    assert 0.02 < result["corrected_statistic_error"][0] < 0.08
    far = pyhf_gvm.scan(unfolding(), values=[2], calctype="toybased", ntoys=40, seed=1)
    assert far.corrected_statistic_error == (None,)
    assert "toy-bound" in codes(far)


def test_toys_resume_and_do_not_depend_on_the_other_quantities(tmp_path, monkeypatch):
    options = {"derive": DERIVED, "calctype": "toybased", "ntoys": 200, "seed": 3}
    first = pyhf_gvm.measure(unfolding(), checkpoint=tmp_path / "toys", **options)
    alone = pyhf_gvm.interval(unfolding(), parameter="ratio", **options)
    assert first.quantities["ratio"].intervals[0] == pytest.approx(alone.intervals[0], rel=1e-3)
    monkeypatch.setattr("pyhf_gvm.calibration.toys.running.supply.run_chunk", pytest.fail)
    assert pyhf_gvm.measure(unfolding(), checkpoint=tmp_path / "toys", **options) == first
    assert pickle.loads(pickle.dumps(first)) == first


@pytest.mark.filterwarnings(
    "ignore:unclosed file:ResourceWarning"
)  # the validator leaves them open
@pytest.mark.parametrize("name", ["submission.yaml", "submission.zip"])
def test_hepdata_accepts_the_submission(command, tmp_path, name):
    path, awkward = tmp_path / name, "a: [b]\x1b"
    line = "--poi", "mu*", "--derive", f"{awkward}=1e-7*mu3/mu0", "--group", "no=th_*"
    result = command.run("measure", *UNFOLDING, *line, "--format=hepdata", "--output-file", path)
    assert result.exit_code == 0, result.output
    validator = FullSubmissionValidator()
    is_valid = validator.validate(**{"archive" if name.endswith("zip") else "file": str(path)})
    assert is_valid, [own.message for found in validator.get_messages().values() for own in found]


def test_hepdata_has_the_numbers():
    import yaml

    comment, values, covariance, _ = yaml.safe_load_all(measured().to_hepdata())
    assert "0.4 for 'th_bkg'" in comment["comment"]
    cell, own = values["dependent_variables"][0]["values"][4], measured().quantities["total"]
    assert cell["value"] == own.best_fit
    assert {error["label"]: error["symerror"] for error in cell["errors"]} == own.groups
    row, column = (axis["values"][11]["value"] for axis in covariance["independent_variables"])
    assert (row, column) == ("mu1", "total")
    assert (
        covariance["dependent_variables"][0]["values"][11]["value"]
        == measured().covariance.matrix[1][4]
    )


@pytest.mark.parametrize("form", ["table", "markdown", "latex", "csv"])
def test_tables(command, form):
    line = "--poi", "mu*", "--impacts", "global", "--format", form
    text = command.run("measure", *UNFOLDING, *line).stdout
    assert all(number in text for number in ("1.11029", "0.29773", "0.07167", "0.009426"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("measure --derive c=mu0-mu0", "'c', which is mu0-mu0, is constant"),
        ("interval --poi c --derive c=2*eff", "'c', which is 2*eff, is constant"),
        ("measure --derive u=sqrt(mu3-mu0)", "'u', which is sqrt(mu3-mu0), is undefined"),
        ("measure --derive u=mu9/2", "the quantity 'u': There is no parameter 'mu9'"),
        ("measure --derive u=mu0+", "the quantity 'u': the formula 'mu0+' ends too early"),
        ("measure --derive mu1=mu0", "'mu1' is a parameter already"),
        ("compatibility --derive a=mu0/mu1 --derive b=mu1/mu0 --at a=1,b=1", "'a', 'b' depend on"),
        ("compatibility --derive a=mu0+mu1 --at a=2,mu*=1", "'a', 'mu0', 'mu1'"),
        ("compatibility --equal mu* --at mu0=1,mu1=1", "depend on each other"),
        ("region --derive a=2*mu0 --parameter a", "'a', 'mu0' depend on each other"),
        ("measure --poi nu*", "'nu*' matches no parameter"),
        ("measure --fix nu*=1", "'nu*' matches no parameter"),
        ("measure --bounds nu*=0,1", "'nu*' matches no parameter"),
        ("measure --asimov nu*=1", "'nu*' matches no parameter"),
        ("measure --prediction nu*=1", "'nu*' matches no parameter"),
        ("measure --group a=nu*", "'nu*' matches no source"),
        ("compatibility --at nu*=1", "'nu*' matches no parameter"),
        ("compatibility --at mu0", "must read NAME=VALUE"),
        ("compatibility --at mu0=-1", "outside the bounds of 'mu0'"),
        ("compatibility --equal mu0", "reaches only 'mu0'"),
        ("compatibility --channels", "Fewer than two channels"),
        ("compatibility --group a", "--channels"),
        ("limit --poi mu*", "'mu0', 'mu1', 'mu2', 'mu3', but this takes one"),
        ("fit --derive a=mu0 --fix a=1", "'compatibility --at a=VALUE'"),
        ("measure --format hepdata --output-file a.tar.gz", "a .zip or a .yaml"),
    ],
)
def test_bad_input_is_named(command, line, message):
    assert message in command.refusal(*line.split(), PATH)


def test_the_json_is_that_of_python(command):
    line = [f"--derive={name}={text}" for name, text in DERIVED.items()]
    line += ["--poi", "mu*", "--group", "theory=th_*", "--impacts", "global"]
    assert command.json("measure", *UNFOLDING, *line) == json.loads(
        json.dumps(measured().to_dict())
    )
