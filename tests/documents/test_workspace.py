"""ε in a workspace: where it may stand, and that no operation loses it."""

import json

import jsonschema
import pyhf
import pytest
from referencing import Registry, Resource
from support import (
    built,
    example,
    generated,
    histosys,
    modifier,
    normsys,
    sample,
    signal,
    workspace,
)

from pyhf_gvm import InputError, PatchSet, Workspace
from pyhf_gvm.documents.schema import schema_directory


def stated_once(**config):
    """JES is on two samples, and only the first states its ε."""
    return workspace(
        [70, 40],
        signal([5, 9]),
        sample("top", [40, 20], normsys("JES", 1.1, epsilon=0.3), normsys("theory", 1.2)),
        sample(
            "W", [30, 10], histosys("JES", [33, 12], [28, 9]), modifier("stat", "staterror", [2, 1])
        ),
        **config,
    )


def test_schemas_accept_what_we_accept():
    files = {path.name: json.loads(path.read_text()) for path in schema_directory().iterdir()}
    registry = Registry().with_resources((n, Resource.from_contents(s)) for n, s in files.items())
    for schema in files.values():
        jsonschema.Draft202012Validator.check_schema(schema)
    check = jsonschema.Draft202012Validator(files["workspace.json"])
    assert check.is_valid(example())
    assert check.is_valid(generated(1))
    model = jsonschema.Draft202012Validator(files["model.json"], registry=registry)
    assert model.is_valid(built(generated(1))[1].spec)
    wrong = stated_once()
    wrong["channels"][0]["samples"][0]["modifiers"][0]["epsilon"] = 0.3
    assert not check.is_valid(wrong)


def test_stripped_workspace_is_valid_for_pyhf():
    ours = Workspace(stated_once(parameters=[{"name": "theory", "epsilon": 0.5}]))
    assert isinstance(ours, pyhf.Workspace)
    assert "epsilon" not in json.dumps(pyhf.Workspace(ours.without_epsilon()))


def test_measurement_overrides_modifiers():
    settings = [{"name": "JES", "epsilon": 0.5}, {"name": "stat", "epsilon": [0.1, 0]}]
    assert built(stated_once(parameters=settings))[1].epsilon == {"JES": 0.5, "stat[0]": 0.1}


def test_two_values_name_both_places():
    spec = stated_once()
    spec["channels"][0]["samples"][2]["modifiers"][0]["epsilon"] = 0.4
    with pytest.raises(InputError, match=r"0\.3 at .*sample 'top'.* 0\.4 at .*sample 'W'"):
        Workspace(spec)


def test_epsilon_for_an_unknown_parameter_is_refused():
    with pytest.raises(InputError, match=r"no modifier 'JSE'\. Did you mean 'JES'"):
        built(stated_once(parameters=[{"name": "JSE", "epsilon": 0.5}]))


def test_prune_keeps_epsilon_stated_on_the_pruned_sample():
    original = Workspace(stated_once(parameters=[{"name": "theory", "epsilon": 0.5}]))
    assert original.prune(samples=["top"]).model().epsilon == {"JES": 0.3}
    assert original.prune(modifier_types=["normsys"]).model().epsilon == {"JES": 0.3}
    assert original.prune(modifiers=["JES"]).model().epsilon == {"theory": 0.5}


def test_rename():
    original = Workspace(stated_once(parameters=[{"name": "theory", "epsilon": 0.5}]))
    renamed = original.rename(modifiers={"JES": "jets", "theory": "qcd"}, measurements={"m": "n"})
    assert renamed.model().epsilon == {"jets": 0.3, "qcd": 0.5}
    with pytest.raises(InputError, match="one parameter"):
        Workspace(stated_once()).with_epsilon({"theory": 0.5}).rename({"theory": "JES"})


def test_combine():
    left = Workspace(stated_once())
    right = left.rename({"stat": "stat2"}, channels={"SR": "CR"}).with_epsilon({"theory": 0.6})
    assert Workspace.combine(left, right, "outer").model().epsilon == {"JES": 0.3, "theory": 0.6}
    assert Workspace.combine(left.without_epsilon(), left, "left outer").model().epsilon == {
        "JES": 0.3
    }
    other = right.with_epsilon({"JES": 0.1})
    assert Workspace.combine(left, other, "right outer").model().epsilon["JES"] == 0.1
    with pytest.raises(InputError, match="one parameter"):
        Workspace.combine(left, other, "outer")


def test_sorted_and_build():
    original = Workspace(generated(2))
    model = original.model()
    data = original.data(model)
    x = model.config.suggested_init()
    for result in (Workspace.sorted(original), Workspace.build(model, data)):
        assert isinstance(result, Workspace)
        twin = result.model()
        assert twin.epsilon == model.epsilon
        assert twin.logpdf(x, result.data(twin)) == model.logpdf(x, data)
        wider = result.with_epsilon({"a": 0.6}).model()
        assert wider.config.param_set("a").suggested_bounds == [(-100, 100)]


def test_patches_keep_epsilon_unless_they_name_it():
    original = Workspace(stated_once())
    top = "/channels/0/samples/1"
    assert original.model(patches=[[{"op": "remove", "path": top}]]).epsilon == {"JES": 0.3}
    assert (
        original.model(patches=[[{"op": "remove", "path": f"{top}/modifiers/0/epsilon"}]]).epsilon
        == {}
    )
    setting = {"op": "add", "path": "/parameters/-", "value": {"name": "theory", "epsilon": 0.2}}
    assert original.model(patches=[[setting]]).epsilon == {"JES": 0.3, "theory": 0.2}
    assert original == Workspace(stated_once())


def test_rules_reach_what_a_later_patch_adds():
    patch = [
        {"op": "add", "path": "/channels/0/samples/0/modifiers/-", "value": normsys("new", 1.1)}
    ]
    model = Workspace(stated_once()).with_epsilon({"*": 0.4}).model(patches=[patch])
    assert model.epsilon == {"JES": 0.4, "theory": 0.4, "new": 0.4}


def test_patchset_verifies_without_epsilon():
    original = Workspace(stated_once())
    patch = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [1, 2]}]
    patchset = PatchSet(
        {
            "metadata": {
                "description": "one point",
                "digests": {"sha256": pyhf.utils.digest(original.without_epsilon())},
                "labels": ["mass"],
                "references": {"hepdata": "ins0000000"},
            },
            "patches": [{"metadata": {"name": "p", "values": [1]}, "patch": patch}],
            "version": "1.0.0",
        }
    )
    result = patchset.apply(original, "p")
    assert result["channels"][0]["samples"][0]["data"] == [1, 2]
    assert result.model().epsilon == {"JES": 0.3}


@pytest.mark.parametrize(
    ("rules", "wanted"),
    [
        (["*=bad"], {"JES": 0.3, "theory": 0.3}),
        (["*=ugly", "JES=good"], {"theory": 0.6}),
        (["the*=25%"], {"JES": 0.3, "theory": 0.25}),
        (["histosys/*=0.1"], {"JES": 0.1}),
        (["staterror/*=0.2"], {"JES": 0.3, "stat[0]": 0.2, "stat[1]": 0.2}),
        (["stat=0.2", "stat[0]=0"], {"JES": 0.3, "stat[1]": 0.2}),
        ({"stat": [0.1, "20%"]}, {"JES": 0.3, "stat[0]": 0.1, "stat[1]": 0.2}),
    ],
)
def test_rules(rules, wanted):
    assert built(stated_once(), rules)[1].epsilon == wanted


def test_rules_win_over_the_measurement():
    spec = stated_once(parameters=[{"name": "JES", "epsilon": 0.5}])
    assert built(spec, ["JES=0.1"])[1].epsilon == {"JES": 0.1}


def test_an_exact_name_is_tried_before_a_pattern():
    spec = workspace([9], signal([1]), sample("b", [8], normsys("a[1]", 1.1), normsys("a1", 1.1)))
    assert built(spec, ["a[1]=0.3"])[1].epsilon == {"a[1]": 0.3}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("JSE=0.3", "Did you mean 'JES'"),
        ("jes*=0.3", "Did you mean 'JES'"),
        ("sta*=0.3", "'staterror/sta*'"),
        ("mu=0.3", "no constraint"),
        ("JES=30", "0.3 means 30%"),
        ("JES=-0.1", "negative"),
        ("JES=nan", "one number"),
        ("JES=0,3", "not a value"),
        ("JES", "NAME=VALUE"),
    ],
)
def test_bad_rules(rule, message):
    with pytest.raises(InputError) as caught:
        Workspace(stated_once()).with_epsilon([rule])
    assert message in str(caught.value)
