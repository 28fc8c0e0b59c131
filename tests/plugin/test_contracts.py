"""What a script written for pyhf relies on: its exceptions, patches, copies and optimizers."""

import copy
import io
import json
import pickle

import numpy as np
import pyhf
import pytest
from pyhf import exceptions
from support import example, modifier, normsys, sample, signal, workspace

import pyhf_gvm


def small(*modifiers):
    return workspace([55], signal([10]), sample("background", [50], *modifiers))


def patchset(**changes):
    patch = {"metadata": {"name": "a", "values": [1]}, "patch": []}
    metadata = {"references": {"hepdata": "ins1234567"}, "description": "", "labels": ["m"]}
    metadata["digests"] = {"sha256": pyhf.utils.digest(small())}
    return {"metadata": metadata, "patches": [patch], "version": "1.0.0"} | changes


FAULTS = {
    "no channels": lambda module: module.Workspace({"version": "1.0.0"}),
    "model of nothing": lambda module: module.Model({"channels": []}),
    "no such measurement": lambda module: module.Workspace(small()).model(measurement_name="x"),
    "no such poi": lambda module: module.Workspace(small()).model(poi_name="x"),
    "name reused": lambda module: module.Workspace(small(normsys("mu", 1.1))).model(),
    "wrong length": lambda module: module.Workspace(
        small(modifier("s", "shapesys", [1, 2]))
    ).model(),
    "unknown type": lambda module: module.Workspace(small(modifier("s", "odd"))),
    "no patches": lambda module: module.PatchSet(patchset(patches=[])),
    "point twice": lambda module: module.PatchSet(patchset(patches=patchset()["patches"] * 2)),
    "no such point": lambda module: module.PatchSet(patchset())["b"],
    "other workspace": lambda module: module.PatchSet(patchset()).verify({}),
    "patched observations": lambda module: module.Workspace(small()).model(
        patches=[[{"op": "replace", "path": "/observations/0/data/0", "value": 1}]]
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_our_errors_are_pyhfs_too(fault):
    with pytest.raises(Exception) as theirs:  # noqa: PT011
        FAULTS[fault](pyhf)
    with pytest.raises(theirs.type) as ours:
        FAULTS[fault](pyhf_gvm)
    assert isinstance(ours.value, pyhf_gvm.InputError)
    # Once Dask is imported, its tblib would pickle the errors that led to this one too.
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.dispatch_table = {}
    pickler.dump(ours.value)
    assert str(pickle.loads(stream.getvalue())) == str(ours.value)


def test_a_refusal_inside_pyhfs_workspace_is_caught(monkeypatch):
    def as_on_its_main_branch(*_, **__):
        raise exceptions.InvalidModel("duplicate names")

    monkeypatch.setattr(pyhf.Workspace, "__init__", as_on_its_main_branch)
    with pytest.raises(pyhf_gvm.InputError, match="duplicate names"):
        pyhf_gvm.Workspace(small())


def test_another_schema_is_honoured(tmp_path):
    (tmp_path / "1.0.0").mkdir()
    rule = {"$schema": "http://json-schema.org/draft-06/schema#", "required": ["author"]}
    (tmp_path / "1.0.0" / "signed.json").write_text(json.dumps(rule | {"$id": "1.0.0/signed.json"}))
    spec = small(normsys("a", 1.1, epsilon=0.3))
    with pyhf.schema(tmp_path):
        with pytest.raises(exceptions.InvalidSpecification, match="author"):
            pyhf_gvm.Workspace(spec, schema="signed.json")
        signed = pyhf_gvm.Workspace(spec | {"author": "me"}, schema="signed.json")
    assert signed.model().epsilon == {"a": 0.3}


def test_only_the_last_patch_must_leave_a_valid_workspace():
    path = "/channels/0/samples/1/data"
    patches = [[{"op": "remove", "path": path}], [{"op": "add", "path": path, "value": [40]}]]
    space = pyhf_gvm.Workspace(small(normsys("a", 1.1, epsilon=0.3)))
    model = space.model(patches=patches)
    assert model.expected_actualdata(model.config.suggested_init()) == pytest.approx([50])
    assert model.epsilon == {"a": 0.3}
    with pytest.raises(exceptions.InvalidSpecification):
        space.model(patches=patches[:1])


def test_a_copy_keeps_its_auxiliary_data():
    model = pyhf_gvm.Workspace(small(normsys("a", 1.1, epsilon=0.3))).model()
    model.config.set_auxinfo([0.7], model.config.auxdata_order)
    assert copy.deepcopy(model).config.auxdata == [0.7]


@pytest.fixture
def our_optimizer():
    pyhf.set_backend("numpy", pyhf_gvm.newton_optimizer(maxiter=500, tolerance=1e-9, verbose=0))
    yield
    pyhf.set_backend("numpy", "scipy")


class Penalised(pyhf.Model):
    def logpdf(self, pars, data):
        return super().logpdf(pars, data) - 1e4 * (pars[self.config.poi_index] - 2) ** 2


class Duck:
    def __init__(self, model):
        self.config, self.logpdf = model.config, model.logpdf


def test_models_that_we_cannot_read_go_to_scipy(our_optimizer):
    penalised = Penalised({"channels": small()["channels"]}, poi_name="mu")
    for model in (penalised, Duck(penalised)):
        assert pyhf.infer.mle.fit([55], model) == pytest.approx([2], abs=1e-3)
    assert pyhf.optimizer.maxiter == 500


def test_pyhfs_own_upper_limit_finishes(our_optimizer):
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    data = [51, 48, *model.config.auxdata]
    observed, expected = pyhf.infer.intervals.upper_limits.upper_limit(data, model)
    ours = pyhf_gvm.upper_limit(data, model)
    assert [observed, *expected] == pytest.approx([ours.limit_obs, *ours.limit_exp], rel=1e-3)


def test_the_order_of_steps_that_keeps_epsilon_through_another_tool():
    annotated = pyhf_gvm.Workspace(example())
    rules = annotated.model().epsilon
    rewritten = pyhf.Workspace.sorted(annotated.without_epsilon())
    model = pyhf_gvm.Workspace(rewritten).with_epsilon(rules).model()
    point = np.array(model.config.suggested_init()) + 0.1
    assert model.epsilon == rules
    assert model.logpdf(point, annotated.data(model)) != pytest.approx(
        rewritten.model().logpdf(point, annotated.data(model))
    )
