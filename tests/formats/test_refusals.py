"""A wrong file gets one short message, with the file, the place and the remedy."""

import gzip
import json
import os

import jsonpointer
import pytest
from support import modifier, normsys, sample, signal, workspace

from pyhf_gvm.documents import size_limits

BACKGROUND = "/channels/0/samples/1"
JES, STAT = f"{BACKGROUND}/modifiers/0", f"{BACKGROUND}/modifiers/1"
AT_JES = ["channel 'SR'", "sample 'top'", "modifier 'JES'"]


def valid():
    stat = modifier("mc", "staterror", [2, 2])
    return workspace([55, 44], signal([5, 9]), sample("top", [50, 40], normsys("JES", 1.1), stat))


def refused(command, path, *line):
    message = command.refusal(*(line or ["cls"]), path)
    assert path.name in message
    assert message.count("\n") == 1
    assert len(message.replace(str(path), "")) < 400
    return message


@pytest.mark.parametrize(
    ("pointer", "value", "words"),
    [
        (f"{BACKGROUND}/data/0", float("nan"), ["sample 'top'", "NaN"]),
        (f"{BACKGROUND}/data/0", float("inf"), ["sample 'top'", "infinite"]),
        ("/channels/-", valid()["channels"][0], ["channel", "'SR'", "twice"]),
        (f"{BACKGROUND}/modifiers/-", normsys("JES", 1.2), ["sample 'top'", "JES'", "twice"]),
        (f"{JES}/epsilom", 0.3, [*AT_JES, "Did you mean 'epsilon'"]),
        (f"{JES}/epsilon", -0.3, [*AT_JES, "-0.3"]),
        (f"{JES}/epsilon", True, [*AT_JES, "rue"]),
        (f"{STAT}/epsilon", [0.1, 0.2, 0.3], ["'mc'", "3", "2"]),
        ("/channels/0/samples/0/modifiers/0/epsilon", 0.3, ["modifier 'mu'", "no constraint"]),
        (f"{BACKGROUND}/data", [50], ["channel 'SR'", "sample 'top'", "bins"]),
        (f"{STAT}/data", [2], ["modifier 'mc'", "bins"]),
        ("/observations/0/data", [55], ["'SR'", "bins"]),
        ("/channels/0/samples/0/modifiers", [], ["'mu'", "patch"]),
        (STAT, modifier("mc", "shapesys", [1e-300, 1]), ["modifier 'mc'", "Write 0"]),
        (f"{JES}/data/lo", 0, [*AT_JES, "lo"]),
        ("/observations/0/data/1", -1, ["'SR'", "negative"]),
    ],
)
def test_wrong_workspaces(command, saved, pointer, value, words):
    message = refused(command, saved(jsonpointer.set_pointer(valid(), pointer, value)))
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(valid())[:200], "cut short"),
        (gzip.compress(json.dumps(valid()).encode())[:90], "cut short"),
        (json.dumps(valid()).replace('"hi"', '"lo"'), "'lo' appears twice"),
        ("", "empty"),
        ("[" * 100_000, "nested"),
        ('{"channels":' * 60 + "1" + "}" * 60, "nested"),
    ],
    ids=range(6),
)
def test_damaged_files(command, saved, content, cause):
    assert cause in refused(command, saved(content))


@pytest.mark.parametrize(
    ("matrix", "cause"), [([[1, 0.5], [0.1, 1]], "not symmetric"), ([[1, 2], [2, 1]], "±1")]
)
def test_wrong_correlations(command, saved, matrix, cause):
    combination = {
        "measurements": [{"value": 1, "stat": 1}, {"value": 2, "stat": 3}],
        "sources": [{"name": "JES", "shifts": [1, 2], "correlation": matrix}],
    }
    message = refused(command, saved(combination), "average")
    assert "'JES'" in message
    assert cause in message


def test_size_is_limited_after_decompression(command, saved, monkeypatch):
    monkeypatch.setattr(size_limits, "FILE_BYTES", 2**20)
    assert "limit of 1 MiB" in refused(command, saved(gzip.compress(b" " * 2**21)))


def test_yaml_aliases_are_limited(command, saved):
    lines = ["a0: &a0 [1, 1]"]
    lines += [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(12)]
    assert "alias" in refused(command, saved("\n".join(lines), "many.yaml"), "average")


def test_yaml_builds_no_objects(command, saved, tmp_path):
    made = tmp_path / "made"
    path = saved(f"measurements: !!python/object/apply:os.mkdir ['{made}']", "input.yaml")
    refused(command, path, "average")
    assert not made.exists()


def test_parameters_are_limited(command, saved):
    ones = [1] * (size_limits.PARAMETERS + 1)
    spec = workspace(ones, signal(ones, modifier("free", "shapefactor")))
    assert f"{size_limits.PARAMETERS:,}" in refused(command, saved(spec))


def test_an_input_is_replaced_only_when_asked(command, saved, tmp_path):
    path, link = saved(valid()), tmp_path / "link.json"
    link.symlink_to(path)
    line = ["annotate", path, "--epsilon", "JES=0.3", "--output-file"]
    for target in (path, link):
        assert "--overwrite" in command.refusal(*line, target)
    assert json.loads(path.read_text()) == valid()
    assert command.run(*line, path, "--overwrite").exit_code == 0
    assert jsonpointer.resolve_pointer(json.loads(path.read_text()), f"{JES}/epsilon") == 0.3


@pytest.mark.parametrize("option", ["--output-file", "--plot", "--checkpoint"])
def test_an_unwritable_path_is_found_before_the_work(command, saved, tmp_path, option):
    endless = ["--calctype", "toybased", "--ntoys", 10**8, "--seed", 1]
    message = command.refusal("limit", saved(valid()), *endless, option, tmp_path / "no" / "a.png")
    assert "cannot be written" in message


def test_a_failed_write_loses_nothing(command, saved, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, os.strerror(28))

    path, old = saved(valid()), saved("old", "result.json")
    monkeypatch.setattr(type(old), "replace", full)
    result = command.run("cls", path, "--output-file", old)
    assert (result.exit_code, old.read_text()) == (2, "old")
    assert 0 < json.loads(result.stdout)["CLs_obs"] < 1
    assert set(tmp_path.iterdir()) == {path, old}
