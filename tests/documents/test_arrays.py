"""Arrays and histograms in a workspace, and the keys of schema 1.2.0."""

import copy
import json
import pickle

import hist
import numpy as np
import pyhf
import pytest
from likelihood.test_engine import check_derivatives
from likelihood.test_new_terms import check_kernel
from support import (
    ROOT,
    formula,
    histosys,
    modifier,
    normsys,
    problem_of,
    random_point,
    sample,
    signal,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.bin_lists import is_packed, packed
from pyhf_gvm.formats import files

X = np.linspace(0.0, 1.0, 40)
BACKGROUND, PEAK = 200 - 90 * X, 30 * np.exp(-0.5 * ((X - 0.5) / 0.1) ** 2)
COUNTS = np.random.default_rng(0).poisson(BACKGROUND + PEAK).astype(float)


def histogram(values):
    found = hist.Hist.new.Regular(8, 0, 1).Integer(0, 5).Weight()
    found.view().value, found.view().variance = np.reshape([values, 0.1 * values], (2, 8, 5))
    return found


def spec_of(form):
    ends = {"hi_data": form(BACKGROUND + 9 * X), "lo_data": form(BACKGROUND - 7 * X)}
    modifiers = [modifier("s", "histosys", ends), modifier("stat", "staterror", form(2 + X))]
    spec = workspace([], signal([]), sample("b", [], *modifiers))
    spec["observations"][0]["data"] = form(COUNTS)
    for own, values in zip(spec["channels"][0]["samples"], (PEAK, BACKGROUND), strict=True):
        own["data"] = form(values)
    return spec


def variation(space):
    return space["channels"][0]["samples"][1]["modifiers"][0]["data"]["hi_data"]


@pytest.mark.parametrize("form", [np.array, histogram])
def test_they_give_the_workspace_of_their_lists(form):
    plain, space = (pyhf_gvm.Workspace(spec_of(own)) for own in (np.ndarray.tolist, form))
    fit = pyhf_gvm.fit(space.with_epsilon({"s": 0.3}))
    assert fit.to_dict() == pyhf_gvm.fit(plain.with_epsilon({"s": 0.3})).to_dict()
    assert is_packed(variation(space))
    assert space == plain
    for written in (json.dumps, lambda own: json.dumps(own, indent=1), pyhf.utils.digest):
        assert written(space) == written(plain)
    assert b"ArrayList" not in pickle.dumps(space)
    assert pickle.loads(pickle.dumps(space)) == copy.deepcopy(space) == plain
    model = pyhf.Workspace(space).model()
    np.testing.assert_allclose(
        model.expected_data(fit.parameters), space.model().expected_data(fit.parameters)
    )


def test_a_workspace_has_its_own_copy_which_can_be_edited():
    spec = spec_of(np.array)
    space = pyhf_gvm.Workspace(spec)
    other, before = space.with_epsilon({"s": 0.3}), list(variation(space))
    variation(spec)[:] = 0.0
    variation(space)[3] = 500.0
    assert variation(other) == before
    assert variation(space.model().spec) == [*before[:3], 500.0, *before[4:]]
    step = {"op": "replace", "path": "/channels/0/samples/1/modifiers/0/data/hi_data/3"}
    assert variation(other.with_patches([[step | {"value": 500.0}]])) == variation(space)
    assert variation(other) == before


@pytest.mark.parametrize(
    "use",
    [
        *(len, list, tuple, sorted, sum, max, repr, bool, copy.copy),
        *(lambda x: [*reversed(x)], lambda x: np.array([x, x]).tolist(), lambda x: x[2:5]),
        *(lambda x: [1.0].__add__(list(x)) == [1.0] + x, lambda x: x + x, lambda x: 2 * x),  # noqa: RUF005
        *(lambda x: 1.0 in x, lambda x: x.index(1.0), lambda x: x.count(0.0), lambda x: x != []),
        *(lambda x: (x.pop(), x.append(2.0), x.sort(reverse=True), x), lambda x: x.copy()),
    ],
)
def test_a_packed_list_is_a_list(use):
    assert use(packed(X)) == use(X.tolist())


def test_histograms_that_cannot_be_meant():
    spec = spec_of(histogram)
    background = spec["channels"][0]["samples"][1]
    background["modifiers"][1]["data"] = background["data"]
    with pytest.raises(pyhf_gvm.InputError, match=r"'stat'.*variances"):
        pyhf_gvm.Workspace(spec)
    background["data"] = hist.Hist.new.Regular(40, 0, 1).Mean()
    with pytest.raises(pyhf_gvm.InputError, match="profile"):
        pyhf_gvm.Workspace(spec)
    spec = spec_of(np.array)
    variation(spec)[5] = np.nan
    with pytest.raises(pyhf_gvm.InputError, match=r"'s'.*NaN"):
        pyhf_gvm.Workspace(spec)


def test_a_long_json_file_keeps_arrays_and_its_digest(saved, command, monkeypatch):
    spec = spec_of(np.ndarray.tolist)
    spec["channels"][0]["samples"][1]["modifiers"][0]["data"]["lo_data"][0] = 200
    monkeypatch.setattr(files, "_LONG_JSON", 0)
    monkeypatch.setattr(size_limits, "FILE_BYTES", 100)
    space = pyhf_gvm.Workspace.read(saved(spec))
    assert is_packed(variation(space))
    assert pyhf.utils.digest(space) == pyhf.utils.digest(spec)
    monkeypatch.setattr(size_limits, "JSON_VALUES", 100)
    assert "values in all; the limit is 100" in command.refusal("fit", saved(spec))


@pytest.mark.parametrize("model", ["histfactory/top.xml", "datacard/card.txt"])
def test_the_limit_on_histograms_names_their_total(command, monkeypatch, model):
    monkeypatch.setattr(size_limits, "HISTOGRAM_BINS", 10)
    assert "bins in all; the limit is 10." in command.refusal("fit", ROOT / "examples" / model)


def latest(*samples, **more):
    return pyhf_gvm.Workspace(workspace(COUNTS, *samples, **more) | {"version": "1.2.0"})


@pytest.mark.parametrize("morph", ["linear", "logarithmic"])
def test_parts_are_the_templates_that_they_stand_for(engine, morph):
    odd, even = (own * (0.01 if morph == "logarithmic" else 1) for own in (8 * X, 1 - X))
    ends = [even + odd, even - odd]
    ends = BACKGROUND * np.exp(ends) if morph == "logarithmic" else BACKGROUND + ends
    smooth = {"interpolation": "polynomial", "width": 0.5}
    parts = modifier("s", "histosys", {"odd": odd, "even": even}, **smooth)
    other = histosys("t", BACKGROUND + X, BACKGROUND - 3 * X)
    spaces = [
        latest(signal(PEAK), sample("b", BACKGROUND, own, other) | {"morph": morph})
        for own in (parts, histosys("s", *ends, **smooth))
    ]
    for x in ([0.3, -0.7, 1.1], [-1.4, 1.2, 0.9]):
        wanted = spaces[1].model().expected_actualdata(x)
        np.testing.assert_allclose(spaces[0].model().expected_actualdata(x), wanted, 1e-12)
        for problem in map(problem_of, spaces):
            found = problem.likelihood.response.expected(np.array([x]))[0]
            np.testing.assert_allclose(found, wanted, 1e-12)
            check_derivatives(problem, np.array(x))


def test_parts_are_stripped_to_templates():
    space = latest(signal(PEAK), sample("b", BACKGROUND, modifier("s", "histosys", {"odd": X})))
    assert variation(space.without_epsilon()) == pytest.approx(BACKGROUND + X)
    with pytest.raises(pyhf_gvm.InputError, match=r"1\.2\.0"):
        pyhf_gvm.Workspace(space | {"version": "1.1.0"})


def with_a_formula_in_each_bin():
    texts = [f"k*exp(-slope*{x!r}) + 0.01*s*s" if x < 0.7 else "k/2" for x in X.tolist()]
    modifiers = [
        formula(texts),
        formula("sqrt(k)", "whole"),
        formula([f"1 + {x!r}*t/50" for x in X.tolist()], "second"),
        normsys("t", 1.05),
        histosys("s", BACKGROUND + X, BACKGROUND - 3 * X, interpolation="parabolic"),
        modifier("stat", "staterror", 2 + X),
    ]
    settings = [{"name": "k", "inits": [1.0]}, {"name": "slope", "inits": [0.5]}]
    return latest(signal(PEAK), sample("b", BACKGROUND, *modifiers), parameters=settings)


def test_a_formula_in_each_bin(engine):
    space = with_a_formula_in_each_bin()
    model, problem = space.model(), problem_of(space)
    x = problem.start[0].copy()
    x[[problem.index("k"), problem.index("slope")]] = 4.0, 2.0
    wanted = PEAK + BACKGROUND * 2 * np.where(X < 0.7, 4 * np.exp(-2 * X), 2)
    np.testing.assert_allclose(problem.likelihood.response.expected(x[None])[0], wanted)
    x = random_point(model, np.random.default_rng(1))
    ours = problem.likelihood.response.expected(x[None])[0]
    np.testing.assert_allclose(ours, model.expected_actualdata(x), 1e-12)
    check_derivatives(problem, x)
    check_kernel(problem, x[None])
    assert len(problem.likelihood.response.layout.shared) == 5  # no formula sizes a matrix


def test_a_formula_in_each_bin_is_renamed_and_checked():
    space = with_a_formula_in_each_bin()
    renamed = pyhf_gvm.fit(space.rename(modifiers={"slope": "fall"}))
    assert renamed.mle_parameters["fall"] == pytest.approx(
        pyhf_gvm.fit(space).mle_parameters["slope"]
    )
    with pytest.raises(pyhf_gvm.InputError, match=r"1\.2\.0"):
        pyhf_gvm.Workspace(space | {"version": "1.1.0"})
    with pytest.raises(pyhf_gvm.InputError, match="2 formulas for 40 bins"):
        latest(signal(PEAK, formula(["mu", "mu"]))).model()
    with pytest.raises(pyhf_gvm.InputError, match="'nu'"):
        latest(signal(PEAK, formula(["mu"] * 39 + ["nu"]))).model()
