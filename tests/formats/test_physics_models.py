"""Cards with a physics model, masks and channel compatibility, against Combine 10.6."""

import json

import numpy as np
import pytest
from formats.test_histfactory import check_points
from support import ROOT, SHARED, problem_of

import pyhf_gvm

OURS = ROOT / "tests" / "cases" / "physics_models"
OTHERS = SHARED / "formats" / "physics_models"
MULTI = OURS / "own-multi" / "card.txt", "-P", "multiSignalModel"


def expected_of(folder):
    return json.loads((folder / "expected.json").read_text())


def cases():
    folders = [*OURS.iterdir(), *(f for f in OTHERS.glob("*") if not (OURS / f.name).exists())]
    for folder in sorted(folders):
        marks = [pytest.mark.realdata] if folder.parent == OTHERS else []
        yield pytest.param(folder, id=folder.name, marks=marks)


def by_name(expected, key):
    return {"r": expected[key]} if expected["pois"] == ["r"] else expected[key]


@pytest.mark.parametrize("folder", list(cases()))
def test_against_combine(engine, command, saved, folder):
    expected = expected_of(folder)
    converted = command.json("convert", folder / expected["card"], *expected["text2workspace"])
    workspace = pyhf_gvm.Workspace.read(saved(converted))
    problem, masks = problem_of(workspace), [n[5:] for n in expected.get("set_parameters", ())]
    assert list(problem.pois) == expected["pois"]
    assert set(np.array(problem.names)[problem.floating]) <= expected["parameters"].keys()
    for name in expected["pois"]:
        own, index = expected["parameters"][name], problem.index(name)
        assert problem.start[0, index] == own["start"]
        assert list(workspace.model().config.suggested_bounds()[index]) == own["range"]
    if not masks:
        check_points(workspace, [{"values": {}, "twice_dnll": 0, **expected}, *expected["points"]])
    if "best_fit" not in expected:
        return
    options = {"bounds": {"r": expected["r_range"]} if "r_range" in expected else {}, "mask": masks}
    result = pyhf_gvm.measure(workspace, **options)
    # At mu_tt = 0, 24σ from the fit, the reference stops a pull at the end of its range.
    ranges = (
        {"other_norm": (-7, 7), "lumi": (-7, 7), "jes": (-7, 7)}
        if folder.name == "own-multi"
        else {}
    )
    within = options | {"bounds": options["bounds"] | ranges}
    for name, own in result.quantities.items():
        wanted = by_name(expected, "best_fit")[name], *by_name(expected, "interval")[name]
        assert (own.best_fit, *own.intervals[0]) == pytest.approx(
            wanted, abs=0.01 * own.uncertainty
        )
        values = by_name(expected, "w").get(name, {})
        for value, statistic in values.items():
            found = pyhf_gvm.compatibility(workspace, at={name: float(value)}, **within)
            assert found.statistic == pytest.approx(statistic, abs=0.005)
    if "correlation" in expected:
        assert list(result.correlation.parameters) == expected["correlation"]["names"]
        assert result.correlation.matrix == pytest.approx(
            np.array(expected["correlation"]["matrix"]), abs=0.01
        )
        assert pyhf_gvm.compatibility(workspace).statistic == pytest.approx(
            expected["w_sm"], abs=0.005
        )
    for point in expected.get("w_points", ()):
        found = pyhf_gvm.compatibility(workspace, at=point["fixed"])
        assert found.statistic == pytest.approx(point["w"], abs=0.005)
    if "gof_saturated" in expected:
        gof, limit = (
            pyhf_gvm.goodness_of_fit(workspace, **options),
            pyhf_gvm.upper_limit(workspace, mask=masks),
        )
        assert gof.statistic == pytest.approx(expected["gof_saturated"], abs=0.005)
        assert limit.limit_obs == pytest.approx(expected["limit_observed"], rel=0.005)
        assert limit.limit_exp[2] == pytest.approx(expected["limit_expected"][2], rel=0.005)


CHANNELS = OURS / "own-channels" / "card.txt", "--bounds", "r=-5,10"


@pytest.mark.parametrize(("case", "options"), [(0, []), (1, ["-g", "mu"]), (2, ["--at", "r=1"])])
def test_channel_compatibility(engine, command, case, options):
    wanted = expected_of(CHANNELS[0].parent)["channel_compatibility"][case]
    result = command.json("compatibility", *CHANNELS, "--channels", *options)
    assert result["statistic"] == pytest.approx(wanted["statistic"], abs=0.005)
    assert result["ndof"] == len(wanted["r"]) - ("--at" not in options)
    assert result["strengths"].keys() == wanted["r"].keys()
    for name, own in wanted["r"].items():
        ours = result["strengths"][name]
        found = [ours["best_fit"], *ours["intervals"][0]]
        assert found == pytest.approx([own["best_fit"], *own["interval"]], abs=0.004)


def test_channels_with_a_mask_and_with_expected_data(command):
    masked = command.json("compatibility", *CHANNELS, "--channels", "--mask", "mu_hi")
    pruned = pyhf_gvm.Workspace.read(CHANNELS[0]).prune(channels=["mu_hi"])
    wanted = pyhf_gvm.compatibility(pruned, channels=True, bounds={"r": (-5, 10)})
    assert (masked["statistic"], masked["ndof"]) == pytest.approx((wanted.statistic, 1), abs=1e-4)
    expected = command.json("compatibility", *CHANNELS, "--channels", "--asimov", 2)
    assert [own["best_fit"] for own in expected["strengths"].values()] == pytest.approx(
        [2] * 3, abs=1e-3
    )


def test_impacts(engine, command):
    ours = {own["name"]: own for own in command.json("ranking", *CHANNELS)["parameters"]}
    for name, wanted in expected_of(CHANNELS[0].parent)["impacts"].items():
        low, best, high = wanted["r"]
        assert ours[name]["impact"] == pytest.approx([low - best, high - best], abs=0.003)
        assert ours[name]["intervals"][0] == pytest.approx(wanted["parameter"][::2], abs=0.003)


def test_other_ways_to_write_a_map(command):
    def fitted(*maps):
        return command.json("fit", *MULTI, *(f"--PO={own}" for own in maps))["twice_nll"]

    wanted = fitted("map=.*/ggH:r[1,0,9]", "map=.*/(WH|ZH):0")
    assert fitted("turnoff=WH,ZH", "verbose", "map=.*/ggH:r[0,9]", "map=.*/WH:r") == pytest.approx(
        wanted
    )
    product = "map=no:k[1,0,9]", "map=.*/ggH:f=prod::f(k,0.5,c[2])", "turnoff=WH,ZH"
    assert fitted(*product) == pytest.approx(wanted)


def test_a_map_without_a_match_warns_if_its_target_is_used(command):
    result = command.json("fit", *MULTI, "--PO", "map=.*/ggH:r[1,0,9]", "--PO", "map=.*/qqh:r")
    assert "--PO 'map=.*/qqh:r': it matches no process" in result["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--PO map=ggH:r[1,0,9]", "--PO 'map=ggH:r[1,0,9]': it matches no process"),
        ("--PO map=*/ggH:r[1,0,9]", "is no regular expression"),
        ("--PO map=.*/ggH", "has no target"),
        ("--PO map=.*/ggH:r", "'r' is not declared"),
        ("--PO map=.*/ggH:r[1,9,0]", "NAME[START,LOW,HIGH]"),
        ("--PO map=.*/ggH:r[1,a,9]", "'a' is not a number"),
        ("--PO map=.*/ggH:lumi[1,0,9]", "'lumi' is the signal strength"),
        ("--PO map=.*/ggH:f=expr::f('@0',k)", "there is no parameter 'k'"),
        ("--PO map=.*/ggH:f=Gaussian::f(x,m,s)", "a factor is read from"),
        ("--PO higgsMassRange=120,130", "'higgsMassRange=120,130': this option is not supported"),
    ],
)
def test_bad_maps_are_named(command, line, message):
    assert message in command.refusal("fit", *MULTI, *line.split())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-P HiggsAnalysis.CombinedLimit.HiggsCouplings:cVcF", "cVcF' is not supported"),
        ("-P mine:multiSignalModel", "Write it as maps"),
        ("--PO map=.*/ggH:r[1,0,9]", "Add -P multiSignalModel"),
        ("-P floatingXSHiggs --PO modes=ggH,tH", "'tH' is no mode"),
    ],
)
def test_other_models_are_refused(command, line, message):
    assert message in command.refusal("fit", MULTI[0], *line.split())
    assert "is no datacard" in command.refusal("fit", ROOT / "examples/search.json", *line.split())


def test_floating_cross_sections_are_these_maps():
    options = ["modes=ggH,VH", "ggHRange=-1:5"]
    ours = pyhf_gvm.Workspace.read(
        MULTI[0], physics_model="floatingXSHiggs", physics_options=options
    )
    maps = ["map=.*/ggH$:r_ggH[1,-1,5]", "map=.*/[WZ]H:r_VH[1,0,20]"]
    assert ours == pyhf_gvm.Workspace.read(MULTI[0], physics_model=MULTI[2], physics_options=maps)
