"""Expected results, and that no blinded count gets out."""

import json

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from support import EXAMPLE, ROOT, built, codes, example, generated, signal_points

import pyhf_gvm
from pyhf_gvm.cli import cli

TOYS = "--calctype toybased --ntoys 40 --seed 1"
LINES = [
    "fit --correlations",
    "fit --plot p.pdf",
    f"cls {TOYS} --checkpoint toys",
    "cls --patchset points.json",
    "limit --plot p.svg",
    "significance",
    "interval",
    "measure --derive twice=2*mu --impacts global --format hepdata",
    "compatibility --at mu=1",
    "gof",
    "scan --values 0,1",
    "region --parameter JES --points 5",
    "ranking",
    "breakdown",
    "yields --format csv",
    "stress --quantity limit --sources JES --grid 0,0.3",
    "coverage --ntoys 10 --seed 1",
    "inspect",
    "annotate --epsilon JES=0.3",
    "strip",
    "convert",
    "report --calctype asymptotics --seed 1 --output-file r.html",
]


def with_signal_region(counts):
    spec = example()
    spec["observations"] = [entry for entry in spec["observations"] if entry["name"] != "SR"]
    spec["observations"] += [] if counts is None else [{"name": "SR", "data": counts}]
    return spec


def test_every_command_that_takes_a_workspace_is_tried_blind():
    assert {line.split()[0] for line in LINES} == cli.commands.keys() - {"average"}


@pytest.mark.parametrize("line", LINES)
def test_blinded_counts_change_no_byte(command, tmp_path_factory, monkeypatch, line):
    outputs = []
    others = [[-7, "secret"]] if "plot" in line or "report" in line else [[-7, "secret"], None]
    for counts in [[196, 92, 41, 14], *others]:
        monkeypatch.chdir(folder := tmp_path_factory.mktemp("blind"))
        inputs = {
            "w.json": with_signal_region(counts),
            "points.json": signal_points(example(), [1, 2]),
        }
        for name, content in inputs.items():
            (folder / name).write_text(json.dumps(content))
        result = command.run(*line.split(), "w.json", "--blind", "S?")
        assert result.exit_code == 0, result.output
        written = {p.name: p.read_bytes() for p in folder.iterdir() if p.name not in inputs}
        outputs.append((result.stdout, result.stderr, written))
    assert all(output == outputs[0] for output in outputs)
    assert line == "inspect" or "expected" in str(outputs[0])


def test_a_missing_observation_names_the_way_out(command):
    path = ROOT / "tests" / "cases" / "no_signal_region_data.json"
    assert "--blind SR" in command.refusal("limit", path)
    for rules in ([], ["--epsilon", "*=0.3"]):
        result = command.json("limit", path, "--blind", "SR", *rules)
        assert result["limit_obs"] == pytest.approx(result["limit_exp"][2], rel=0.02)
    assert "matches no channel" in command.refusal("limit", path, "--blind", "sr")
    assert "leaves no channel" in command.refusal("fit", path, "--mask", "*")
    assert "only in masked" in command.refusal("limit", path, "--mask", "SR")
    assert "--bounds" in command.refusal("limit", path, "--asimov", 30)


@pytest.mark.parametrize("strength", [0, 1.5])
def test_results_on_asimov_data_are_pyhfs(command, saved, strength):
    plain = pyhf_gvm.Workspace(example()).without_epsilon()
    model = plain.model()
    point = model.config.suggested_init()
    point[model.config.poi_index] = strength
    observed = pyhf.infer.hypotest(1.0, model.expected_data(point), model)
    # The bands are those without a signal, whatever the stand-in holds.
    point[model.config.poi_index] = 0.0
    expected = pyhf.infer.hypotest(
        1.0, model.expected_data(point), model, return_expected_set=True
    )[1]
    found = command.json("cls", saved(plain | {"observations": []}), "--asimov", strength)
    assert [found["CLs_obs"], *found["CLs_exp"]] == pytest.approx(
        np.array([observed, *expected]), rel=2e-3
    )
    assert found["expected_data"]["signal_strength"] == strength


@pytest.mark.parametrize("strength", [None, 1.0])
def test_a_blinded_channel_is_predicted_from_a_fit_to_the_others(engine, strength):
    plain = pyhf_gvm.Workspace(example()).without_epsilon()
    model, others = plain.model(), plain.prune(channels=["SR"])
    control = others.model(poi_name=None)
    fitted = pyhf.infer.mle.fit(others.data(control), control, tolerance=1e-12)
    values = dict(zip(control.config.par_names, fitted, strict=True)) | {"mu": strength or 0.0}
    point = map(values.get, model.config.par_names, model.config.suggested_init())
    wanted = model.expected_actualdata(list(point))[model.config.channel_slices["SR"]]
    channels = {c.name: c for c in pyhf_gvm.yields(plain, blind="SR", asimov=strength).channels}
    assert channels["SR"].data == pytest.approx(wanted, rel=1e-4)
    assert list(channels["CR_W"].data) == plain.observations["CR_W"]
    assert [name for name, channel in channels.items() if channel.expected] == ["SR"]


@given(st.integers(0, 10**6))
def test_a_masked_channel_is_as_if_pruned(engine, seed):
    whole = pyhf_gvm.Workspace(generated(seed))
    name = whole.channels[seed % 2]
    masked = pyhf_gvm.fit(whole, mask=name, fix={"mu": 1})
    pruned = pyhf_gvm.fit(whole.prune(channels=[name]), fix={"mu": 1})
    assert masked.twice_nll == pytest.approx(pruned.twice_nll, abs=1e-4)
    assert masked.mle_parameters.keys() == pruned.mle_parameters.keys()
    assert (masked.epsilon, masked.masked) == (pruned.epsilon, (name,))


def test_python_takes_data_with_anything_in_the_blinded_bins():
    data, model = built(example())
    wanted = pyhf_gvm.upper_limit(data, model, blind=["SR"])
    unknown = np.array(data)
    unknown[model.config.channel_slices["SR"]] = np.nan
    assert pyhf_gvm.upper_limit(unknown, model, blind="SR") == wanted
    assert pyhf_gvm.upper_limit(pyhf_gvm.Workspace(with_signal_region(None)), blind="SR") == wanted
    assert "expected-data" in codes(wanted)
    texts = [text.get_text() for text in pyhf_gvm.plot.limit(wanted).findobj(Text)]
    assert any(text.startswith("Expected result") for text in texts)
    assert not any("Observed" in text for text in texts)


def test_a_blind_stress_test_follows_the_expected_result(command):
    blind, stress = [EXAMPLE, "--blind", "SR"], ["--sources", "JES", "--grid", "0,0.3"]
    significance = command.json("stress", *blind, *stress, "--quantity", "significance")
    assert significance["baseline"] == command.json("significance", *blind)["expected_significance"]
    limit = command.json("stress", *blind, *stress, "--quantity", "limit")
    assert limit["baseline"] == pytest.approx(command.json("limit", *blind)["limit_exp"][2], 1e-4)
    assert significance["expected"] is limit["expected"] is True


def test_combinations_take_asimov_and_mask():
    source = {"name": "JES", "shifts": [1, 2, 3], "epsilon": 0.3}
    source["correlation"] = [[1, 0.5, 0.2], [0.5, 1, 0.7], [0.2, 0.7, 1]]
    three = pyhf_gvm.Combination([10, 30, 12], stat=1, sources=[source])
    source |= {"shifts": [1, 3], "correlation": [[1, 0.2], [0.2, 1]]}
    two = pyhf_gvm.Combination([10, 12], stat=1, sources=[source])
    assert pyhf_gvm.average(three, mask="y2").intervals == pyhf_gvm.average(two).intervals
    expected = pyhf_gvm.average(three, asimov=5)
    assert [entry.value for entry in expected.measurements] == [5, 5, 5]
    assert expected.best_fit == pytest.approx(5)
    with pytest.raises(pyhf_gvm.InputError, match="--mask"):
        pyhf_gvm.average(three, blind="y2")


def test_gaussian_is_the_model_without_epsilon():
    workspace = pyhf_gvm.Workspace(example())
    plain = pyhf_gvm.hypotest(1, workspace.without_epsilon())
    assert pyhf_gvm.hypotest(1, workspace, gaussian=True) == plain
