"""Stored toys are recognised after a change of engine, and never taken for other toys."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT, built, example, normsys, sample, signal, workspace

import pyhf_gvm
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.running import checkpoints, chunks, supply

RELEASE = ROOT / "tests" / "releases" / "38e6393"
STORED = json.loads((RELEASE / "checkpoints.json").read_text())


@pytest.fixture
def drawn(monkeypatch):
    """The sizes of the chunks that are drawn for a result."""
    sizes = []
    monkeypatch.setattr(
        supply,
        "run_chunk",
        lambda *given: sizes.append(given[1].size) or chunks.run_chunk(*given),
    )
    return sizes


@pytest.fixture
def released(tmp_path, monkeypatch):
    shutil.copytree(RELEASE / "stored", tmp_path / "stored")
    monkeypatch.chdir(tmp_path)


def another_engine(monkeypatch, error=1e-6):
    """Fits that end elsewhere in their last digits, and chunks of another size."""
    real = GeneratingValues.at

    def at(problem, x, held):
        return real(problem, np.where(np.isin(np.arange(x.size), held), x, x + error), held)

    monkeypatch.setattr(GeneratingValues, "at", at)
    monkeypatch.setattr(chunks.ToySet, "chunk_size", 70)


def cls(path, value=1.0, **options):
    options = {"calctype": "toybased", "ntoys": 100, "seed": 2, "checkpoint": path} | options
    return pyhf_gvm.hypotest(value, *built(example()), **options)


def test_another_engine_or_optimizer_resumes(tmp_path, monkeypatch, drawn):
    first = cls(tmp_path / "toys")
    assert drawn == [100, 100]
    another_engine(monkeypatch)
    start = pyhf_gvm.fit(*built(example())).parameters
    again = cls(tmp_path / "toys", optimizer="minuit", init_pars=start)
    assert (again.cls_obs, again.cls_exp) == (first.cls_obs, first.cls_exp)
    assert drawn == [100, 100]


@pytest.mark.parametrize("options", [{"value": 1.0001}, {"test_stat": "q"}], ids=str)
def test_another_question_draws_its_own_toys(tmp_path, drawn, options):
    shared = {"bounds": {"mu": (-5, 10)}}
    cls(tmp_path / "toys", **shared)
    assert cls(tmp_path / "toys", **shared, **options) == cls(None, **shared, **options)
    assert len(drawn) == 6


def test_toys_from_another_minimum_are_not_reused(tmp_path, monkeypatch, drawn):
    cls(tmp_path / "toys")
    another_engine(monkeypatch, error=0.01)
    cls(tmp_path / "toys")
    assert drawn == [100, 100, 70, 30, 70, 30]


def test_a_damaged_description_loses_no_result(tmp_path):
    path = tmp_path / "toys"
    first = cls(path)
    path.write_text(path.read_text().replace("signal toys", "background toys"))
    assert cls(path) == first


def test_a_later_format_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "toys"
    cls(path)
    path.write_text(kept := path.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(pyhf_gvm.InputError, match=r"version 4\. Upgrade"):
        cls(path)
    assert path.read_text() == kept


@pytest.mark.usefixtures("released")
@pytest.mark.parametrize(
    "name", ["cls", pytest.param("limit", marks=pytest.mark.long), "significance", "cut_off"]
)
def test_version_1_resumes_under_another_engine(command, monkeypatch, drawn, name):
    # The chunks that are still to be drawn follow the new fit, so there it must be very near.
    another_engine(monkeypatch, error=1e-10 if name == "cut_off" else 1e-6)
    monkeypatch.setattr(checkpoints, "_by_hash", lambda *_: None)
    if name in ("limit", "cut_off"):  # a lone chunk does not tell the size of the others
        monkeypatch.setattr(chunks.ToySet, "chunk_size", 500)
    result, wanted = command.json(*STORED[name]["line"].split()), STORED[name]["result"]
    for key in {"CLs_obs", "CLs_exp", "limit_obs", "limit_exp", "p_value"} & wanted.keys():
        assert result[key] == pytest.approx(wanted[key], rel=1e-9)
    assert drawn == ([500, 200] if name == "cut_off" else [])


@pytest.mark.usefixtures("released")
def test_version_1_takes_new_sets_beside_its_own(command, drawn):
    line = STORED["cls"]["line"].split()
    other = command.json(*line, "--test-poi", 1.001)
    assert sum(drawn) == 1200
    assert command.json(*line, "--test-poi", 1.001) == other
    assert command.json(*line)["CLs_obs"] == STORED["cls"]["result"]["CLs_obs"]
    assert sum(drawn) == 1200


def test_sets_that_differ_in_a_few_toys_are_told_apart():
    kept = np.random.default_rng(0).chisquare(1, (500, 1))
    missed, other_tail = kept.copy(), np.where(kept > 4, 0.9 * kept, kept)
    missed[:15] *= 0.5
    assert checkpoints.same_toys(kept, missed)
    assert not checkpoints.same_toys(kept, other_tail)
    # With almost no events, nearly all toys of any set have the same statistic.
    rare, other = np.full((2, 500, 1), 0.1)
    assert not checkpoints.same_toys(rare, other)
    rare[:5], other[5:10] = 0.0, 0.0
    assert not checkpoints.same_toys(rare, other)


def test_the_sign_of_a_fixed_value_is_part_of_the_model(tmp_path):
    arguments = built(workspace([9, 4], signal([1, 0]), sample("b", [5, 4], normsys("k", 1.1))))
    options = {"calctype": "toybased", "ntoys": 20, "checkpoint": tmp_path / "toys"}
    pyhf_gvm.significance(*arguments, fix={"k": 1}, **options)
    with pytest.raises(pyhf_gvm.InputError, match="another model"):
        pyhf_gvm.significance(*arguments, fix={"k": -1}, **options)


def test_a_seed_fixes_a_result_whatever_else_the_file_holds(tmp_path):
    arguments, path = built(example()), tmp_path / "toys"
    cls(path)
    pyhf_gvm.upper_limit(*arguments, only="expected", precision=0.3, checkpoint=path)
    for function, key in (pyhf_gvm.upper_limit, "limit_exp"), (pyhf_gvm.significance, "p_value"):
        alone = function(*arguments, precision=0.2, seed=2).to_dict()
        beside_others = function(*arguments, precision=0.2, checkpoint=path).to_dict()
        for name in (key, f"{key}_error", "toys_in_all"):
            assert beside_others[name] == pytest.approx(alone[name], rel=1e-9)


def test_an_unknown_algorithm_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "toys"
    cls(path)
    path.write_text(kept := path.read_text().replace(checkpoints.CURRENT.name, "a later one"))
    with pytest.raises(pyhf_gvm.InputError, match="a later one"):
        cls(path)
    assert path.read_text() == kept
