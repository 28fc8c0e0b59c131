"""rabbit's HDF5 input. scripts/rabbit_cases.py wrote the files and values with rabbit 0.2.5."""

import gzip
import json
import os
import pickle
import shutil
import sys

import h5py
import hdf5plugin  # noqa: F401 (for 'meta')
import numpy as np
import pyhf
import pytest
from support import ROOT, codes

import pyhf_gvm
from pyhf_gvm.documents import size_limits

FOLDER = ROOT / "tests" / "formats" / "rabbit"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
DENSE, SPARSE = (FOLDER / f"log_normal-{own}-asymmetric.hdf5" for own in ("dense", "sparse"))


def deviance(result, workspace):
    """``twice_nll`` less that of the saturated model."""
    model = workspace.model()
    data = np.array(workspace.data(model))
    counts, setting = data[: model.config.nmaindata], model.config.suggested_init()
    saturated = pyhf.tensorlib.poisson_logpdf(counts, counts).sum()
    saturated += model.constraint_logpdf(data[len(counts) :], np.array(setting))
    return result.twice_nll + 2 * saturated


@pytest.mark.parametrize("name", EXPECTED)
def test_the_likelihood_and_the_fit_are_rabbits(name, size):
    workspace, expected = pyhf_gvm.Workspace.read(FOLDER / name, poi="w"), EXPECTED[name]
    for point in expected["points"]:
        found = pyhf_gvm.fit(workspace, fix=point["at"])
        assert deviance(found, workspace) == pytest.approx(point["deviance"], abs=1e-7)
    found = pyhf_gvm.fit(workspace)
    assert deviance(found, workspace) == pytest.approx(expected["deviance"], abs=1e-7)
    for parameter, (value, error) in expected["best_fit"].items():
        assert found.mle_parameters[parameter][0] == pytest.approx(value, abs=1e-4 * error)
        assert found.uncertainties[parameter][0] == pytest.approx(error, rel=1e-4)
    model = workspace.model()
    assert -2 * model.logpdf(found.parameters, workspace.data(model))[0] == pytest.approx(
        found.twice_nll, abs=1e-7
    )
    assert not found.warnings


def test_channels_groups_and_parameters_of_interest(command):
    workspace = pyhf_gvm.Workspace.read(DENSE)
    assert workspace.channel_nbins == {"control": 3, "minus": 8, "plus": 15}
    assert workspace["measurements"][0]["config"]["pois"] == ["w", "z", "mass"]
    assert "'w', 'z', 'mass', but this takes one" in command.refusal("interval", DENSE)
    assert workspace.with_epsilon({"pdf": 0.3}).model().epsilon == {"pdf1": 0.3, "pdf2": 0.3}
    every = workspace.with_epsilon({"*": 0.2}).model().epsilon
    assert {"lumi", "only_masked", "xsec"} <= every.keys()
    assert not [name for name in every if name == "mass" or "stat" in name]
    value, error = EXPECTED[DENSE.name]["best_fit"]["mass"]
    ((low, high),) = command.json("interval", DENSE, "--poi", "mass")["intervals"]
    assert (low, high) == pytest.approx((value - error, value + error), abs=0.1 * error)
    groups = command.json("breakdown", DENSE, "--poi", "mass", "--group", "PDF=pdf")["groups"]
    assert {"PDF", "MC statistics"} <= {group["name"] for group in groups}


def test_pseudodata(command):
    fitted = command.json("fit", SPARSE, "--data", "nominal")["mle_parameters"]
    assert (fitted["w"][0], fitted["mass"][0]) == pytest.approx((1, 0), abs=1e-5)
    assert "'nominal'" in command.refusal("fit", SPARSE, "--data", "nominl")


@pytest.mark.parametrize("kind", ["normal", "log_normal"])
def test_converted_piped_and_gzipped_files_give_the_same(command, saved, kind):
    path = FOLDER / f"{kind}-dense-asymmetric.hdf5"
    wanted = command.json("fit", path)["twice_nll"]
    for other in (command.json("convert", path), gzip.compress(path.read_bytes())):
        assert command.json("fit", saved(other))["twice_nll"] == pytest.approx(wanted, abs=1e-9)
    assert command.json("fit", "-", stdin=path.read_bytes())["twice_nll"] == wanted


@pytest.fixture
def edited(tmp_path):
    """A copy of a file, with some entries replaced. None removes one."""

    def edit(source=DENSE, **entries):
        path = shutil.copy(source, tmp_path / "edited.hdf5")
        with h5py.File(path, "r+") as file:
            for name, value in entries.items():
                file.pop(name, None)
                if isinstance(value, bytes):
                    file[f"{name}/pickle_data"] = np.frombuffer(value, np.uint8)
                elif value is not None:
                    file[name] = value
        return path

    return edit


class Runs:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call


def test_nothing_in_the_pickle_runs(command, edited, tmp_path):
    made = tmp_path / "made"
    meta = {"meta_info": [Runs(os.mkdir, (str(made),)), Runs(eval, ("1/0",))], "channel_info": {}}
    unimported = pickle.dumps(meta, 5)[:-1] + b"cthis\ns\n0."
    found = command.json("fit", edited(meta=unimported))
    assert not made.exists()
    assert "this" not in sys.modules
    assert found["twice_nll"] == pytest.approx(command.json("fit", DENSE)["twice_nll"])
    assert "all bins are one channel" in str(found["warnings"])


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"hdata_cov_inv": np.eye(2)}, "'hdata_cov_inv', a covariance of the data"),
        ({"hkstat": np.ones(28)}, "'hkstat'"),
        ({"hbetavariations": np.ones(3)}, "'hbetavariations'"),
        ({"hdata_obs": None}, "no input of rabbit"),
        ({"hdata_obs": np.full(26, np.nan)}, "not finite"),
        ({"hdata_obs": -np.ones(26)}, "cannot be negative"),
        ({"hdata_obs": h5py.ExternalLink("other.hdf5", "hdata_obs")}, "is a link"),
        ({"hlogk": np.zeros((28, 4, 9))}, "'hlogk' has the shape"),
        ({"hconstraintweights": -np.ones(9)}, "negative weight"),
        ({"hnoiidxs": np.array([99])}, "points past"),
        ({"hsignals": np.array([b"top"])}, "does not begin with the signals"),
        ({"meta": pickle.dumps({"systematic_type": "cubic"})}, "'cubic'"),
        ({"meta": pickle.dumps({"exponential_transform": True})}, "exponential_transform"),
        ({"meta": b"\x80\x05}r\xff\xff\xff\x7f."}, "no pickle that rabbit writes"),
        ({"meta": b"\x80\x05})" + b"\x85" * 900_000 + b"Ns."}, "no pickle that rabbit writes"),
    ],
    ids=range(15),
)
def test_what_cannot_be_read_exactly_is_refused_by_name(command, edited, entries, message):
    assert message in command.refusal("fit", edited(**entries))


def test_a_covariance_that_rabbit_wrote_is_refused(command):
    assert "chi-square fit" in command.refusal("fit", FOLDER / "covariance.hdf5")


def test_weighted_data_and_other_widths(edited):
    weights = np.array([0, 4, *[1] * 7], float)
    path = edited(hdata_var=np.ones(26), hconstraintweights=weights)
    workspace = pyhf_gvm.Workspace.read(path, poi="w")
    assert codes(workspace) == {"suspect-input"}
    assert workspace.model().config.param_set("efficiency").width() == [0.5]


@pytest.mark.parametrize("path", [DENSE, SPARSE], ids=["dense", "sparse"])
def test_the_limit_names_the_total(command, monkeypatch, path):
    monkeypatch.setattr(size_limits, "HISTOGRAM_BINS", 500)
    assert "bins in all; the limit is 500" in command.refusal("fit", path)


def test_without_the_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pyhf-gvm[rabbit]" in command.refusal("fit", DENSE)
