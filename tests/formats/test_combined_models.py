"""Several models of any format on one command line."""

import numpy as np
import pyhf
import pytest
from formats.test_histfactory import at
from support import ROOT, modifier, normsys, problem_of, sample, signal, workspace

import pyhf_gvm

EXAMPLES = ROOT / "examples"
RABBIT = ROOT / "tests" / "formats" / "rabbit" / "normal-dense-symmetric.hdf5"
FORMATS = [
    EXAMPLES / "datacard/card.txt",
    EXAMPLES / "model.hs3.json",
    EXAMPLES / "histfactory/top.xml",
    RABBIT,
]


def counting(observed, *more, **options):
    stat = modifier("staterror_SR", "staterror", [3.0])
    return workspace([observed], signal([10]), sample("b", [50], stat, *more), **options)


def test_two_workspaces_are_as_pyhf_combines_them(command, saved):
    specs = counting(66, normsys("s", 1.1)), counting(52, normsys("s", 1.2), normsys("t", 1.1))
    apart = [
        pyhf.Workspace(own).rename(channels={"SR": name}, modifiers={"staterror_SR": name})
        for name, own in zip("ab", specs, strict=True)
    ]
    wanted = pyhf_gvm.interval(pyhf_gvm.Workspace(pyhf.Workspace.combine(*apart, join="outer")))
    paths = saved(specs[0], "a.json"), saved(specs[1], "b.json")
    result = command.json("interval", f"one={paths[0]}", paths[1])
    assert result["intervals"][0] == pytest.approx(wanted.intervals[0], rel=1e-5)
    whole = pyhf_gvm.Workspace.read(paths)
    assert (whole.channels, whole["version"]) == (["ch1", "ch2"], "1.0.0")


@pytest.mark.parametrize(
    ("paths", "pois"), [(FORMATS[1:3], {"mu"}), (FORMATS[::3], {"r", "w", "z", "mass"})]
)
def test_all_formats_keep_their_likelihoods(paths, pois):
    whole = problem_of(pyhf_gvm.Workspace.read(paths))
    assert set(whole.pois) == pois
    values = {"JES": 0.7, "mu": 1.4, "r": 0.6, "lumi": 0.98, "mu_top": 1.1, "w": 1.01}
    values = {name: value for name, value in values.items() if name in whole.names}
    for number, path in enumerate(paths, 1):
        part = problem_of(pyhf_gvm.Workspace.read(path))
        own = {name: value for name, value in values.items() if name in part.names}
        wanted = part.likelihood.response.expected(at(part, own))[0]
        found = whole.likelihood.response.expected(at(whole, values))[0]
        for name, bins in part.channels.items():
            assert found[whole.channels[f"ch{number}_{name}"]] == pytest.approx(wanted[bins])
    assert whole.names.count("JES") == 1


@pytest.mark.parametrize("path", FORMATS, ids=lambda path: path.name)
def test_a_mask_works_for_every_format(command, path):
    whole = pyhf_gvm.Workspace.read(path)
    result = command.json("gof", path, "--mask", whole.channels[0])
    wanted = pyhf_gvm.goodness_of_fit(whole.prune(channels=whole.channels[:1]))
    assert result["statistic"] == pytest.approx(wanted.statistic, abs=1e-4)


def test_ranges_are_joined_and_epsilon_is_kept(saved):
    first = counting(
        66, normsys("s", 1.1, epsilon=0.3), parameters=[{"name": "mu", "bounds": [[-2, 3]]}]
    )
    whole = pyhf_gvm.Workspace.read(
        [saved(first, "a.json"), saved(counting(52, normsys("s", 1.2)))]
    )
    assert whole.model().epsilon == {"s": 0.3}
    assert np.array_equal(problem_of(whole).bounds(problem_of(whole).poi), (-2, 10))
    assert "'mu' has another range" in whole.warnings[0].message


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"auxdata": [0.5]}, "'s' has another constraint"),
        ({"fixed": True}, "'s' has another fixed value"),
        ({"epsilon": 0.2}, "'s' has epsilon 0.3 at"),
    ],
)
def test_a_parameter_that_differs_is_refused(command, saved, setting, message):
    first = saved(counting(66, normsys("s", 1.1, epsilon=0.3)), "a.json")
    second = saved(counting(52, normsys("s", 1.2), parameters=[{"name": "s", **setting}]), "b.json")
    assert message in command.refusal("fit", first, second)
    assert "another model has a channel 'SR'" in command.refusal("fit", f".={first}", f".={first}")


def test_several_parameters_of_interest_survive_edits(command, saved):
    unfolding = pyhf_gvm.Workspace.read(EXAMPLES / "unfolding.json")
    edited = unfolding.rename(modifiers={"mu1": "first"}).prune(modifiers=["mu4"])
    assert problem_of(edited).pois == ("first", "mu2", "mu3")
    model = unfolding.model()
    assert problem_of(pyhf_gvm.Workspace.build(model, unfolding.data(model))).pois[3] == "mu4"
    plain = saved(command.json("strip", EXAMPLES / "unfolding.json"))
    assert pyhf.Workspace(command.json("convert", plain)).model().config.poi_name is None
    assert command.json("convert", plain, "--poi", "mu[12]")["measurements"][0]["config"][
        "pois"
    ] == ["mu1", "mu2"]
