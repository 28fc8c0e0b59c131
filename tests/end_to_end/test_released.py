"""The two promises: programs written against a release keep working, and its files open.

Each folder in releases/ was written by scripts/pin_release.py with that release installed.
Never edit one: a failure here is a break.
"""

import ast
import base64
import json
import pickle
import pickletools
import shutil
import zlib
from pathlib import Path

import interface
import numpy as np
import pytest
from support import ROOT

import pyhf_gvm

RELEASES = sorted((ROOT / "tests" / "releases").iterdir())
# Where the releases differ, the one that found the lower minimum has the right answer.
CORRECTED = {
    "limit workspace_2.json": "ac673da",  # on the Asimov data at μ = 2, 2.64 for 4.28
    "significance workspace_5.json": "38e6393",  # on the data at μ = 1, 0.039 for 0.134
}
# Changes after which every call or command line that was taken still is.
WIDENED = {
    "repeatable": (False, True),
    "required": (True, False),
    "takes": ("float", "text"),
    "parameters": ("keyword, required", "keyword, default ()"),
}


def pinned(release, name):
    return json.loads((release / f"{name}.json").read_text())


def cases(name):
    return [
        pytest.param(release, key, value, id=f"{release.name}-{key}")
        for release in RELEASES
        for key, value in pinned(release, name).items()
    ]


every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


@pytest.fixture(autouse=True)
def among_its_files(release, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(release / "stored", tmp_path / "stored")
    monkeypatch.chdir(tmp_path)


def lost(old, new, place=""):
    """The places of ``old`` that ``new`` lacks or has changed. Additions are no loss."""
    if WIDENED.get(place.rpartition("/")[2]) == (old, new):
        return []
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            where
            for key, value in old.items()
            for where in lost(value, new.get(key, "gone"), f"{place}/{key}")
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return lost(dict(enumerate(old)), dict(enumerate(new)), place)
    same = new == (pytest.approx(old, rel=1e-4, abs=1e-6) if isinstance(old, float) else old)
    return [] if same else [f"{place}: {old!r} is now {new!r}"]


def numbers_of(result):
    """The wording of a warning or a reason may change, and a later release may add a warning."""
    return {key: value for key, value in result.items() if key not in ("warnings", "reason")}


def newly_required(old, new):
    """The required arguments of functions, methods and commands that a release did not have."""
    found = []
    for name, value in new.items():
        if name not in old:
            is_flag = isinstance(value, dict)
            required = value.get("required") is True if is_flag else value.endswith("required")
            found += [name] if required else []
        elif isinstance(value, dict):
            found += newly_required(old[name], value)
    return found


@every_release
@pytest.mark.parametrize(
    ("name", "describe"), [("python", interface.python_names), ("flags", interface.command_flags)]
)
def test_names_keywords_and_flags_remain(release, name, describe):
    assert lost(pinned(release, name), describe()) == []
    assert newly_required(pinned(release, name), describe()) == []


@every_release
def test_a_break_is_noticed(release, monkeypatch):
    def upper_limit(data, model=None, *, level, test_stat="q") -> None: ...

    monkeypatch.setattr(pyhf_gvm, "upper_limit", upper_limit)
    old, new = pinned(release, "python"), interface.python_names()
    places = {where.split(":")[0] for where in lost(old, new)}
    assert {f"/upper_limit/{name}" for name in ("cl", "test_stat", "seed")} < places
    assert newly_required(old, new) == ["level"]


@pytest.mark.parametrize(("release", "line", "keys"), cases("json_keys"))
def test_json_keys_and_their_types_remain(release, line, keys):
    assert set(keys) - interface.key_types(interface.printed(line)) == set()


@every_release
def test_warning_codes_remain(release):
    """Each is still raised somewhere, and explained in the manual."""
    calls = [
        node
        for path in Path(pyhf_gvm.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call | ast.Tuple | ast.Dict)
    ]
    firsts = [getattr(node, key, [])[:1] for node in calls for key in ("args", "elts", "values")]
    raised = {first[0].value for first in firsts if first and isinstance(first[0], ast.Constant)}
    manual = (ROOT / "docs" / "commands.md").read_text("utf-8")
    codes = pinned(release, "warning_codes")
    assert [code for code in codes if code not in raised or f"`{code}`" not in manual] == []


@pytest.mark.parametrize(("release", "line", "result"), cases("results"))
def test_stored_files_give_the_same_result(release, line, result):
    assert lost(numbers_of(result), interface.printed(line)) == []


@every_release
def test_stored_files_open_whole(release):
    for name, cls in (("workspace", pyhf_gvm.Workspace), ("combination", pyhf_gvm.Combination)):
        opened = cls.read(f"stored/{name}.json")
        content = opened.to_dict() if name == "combination" else dict(opened)
        assert content == json.loads(Path(f"stored/{name}.json").read_text())
    for path in Path("stored").glob("converted_*.json"):
        assert dict(pyhf_gvm.Workspace.read(path)) == json.loads(path.read_text())


def as_named_then(result, line):
    """Today's result. 38e6393 gave the rows of stored/table.csv numbers, not their names."""
    text = json.dumps(interface.printed(line))
    for number, name in enumerate(["ATLAS", "CMS", "D0"] * ("y1" in result["epsilon"]), 1):
        text = text.replace(f'"{name}"', f'"y{number}"')
    return json.loads(text)


@every_release
@pytest.mark.long
def test_generated_inputs_give_the_same_answers(release):
    changes = []
    for name, entry in pinned(release, "generated").items():
        Path(name).write_text(entry["content"], "utf-8")
        for line, answer in entry["answers"].items():
            if line in CORRECTED:
                answer = pinned(release.with_name(CORRECTED[line]), "generated")[name]["answers"][
                    line
                ]
            changes += lost(answer, interface.printed(line), line)
    assert changes == []


@pytest.mark.parametrize(("release", "name", "content"), cases("pickles"))
def test_pickles_open_whole(release, name, content):
    opened = pickle.loads(Path(f"stored/{name}.pickle").read_bytes())
    again = pickle.dumps(opened, protocol=2)
    for thing in (opened, pickle.loads(again)):
        assert lost(content, interface.content_of(thing)) == []
        assert repr(thing)
    # A new pickle names no module that could move.
    names = {text for step, text, _ in pickletools.genops(again) if step.name == "GLOBAL"}
    assert {text.split()[0] for text in names if "pyhf_gvm" in text} == {"pyhf_gvm.pickles"}
    if hasattr(opened, "to_dict") and hasattr(opened, "warnings"):
        assert "<table" in opened._repr_html_()
        figure = getattr(pyhf_gvm.plot, name.removeprefix("upper_"), None)
        assert figure is None or getattr(opened, "pulls", None) == {} or figure(opened).axes


def chunks_of(path):
    whole = path.read_bytes().rpartition(b"\n")[0].splitlines()
    return [entry for entry in map(json.loads, whole) if "values" in entry]


@pytest.mark.parametrize(
    ("release", "name", "run"), cases("checkpoints") + cases("more_checkpoints")
)
def test_checkpoints_resume(release, name, run):
    """Every finished chunk goes into the file, so one that was drawn again would show there."""
    path = Path(f"stored/{name}.jsonl")
    before = chunks_of(path)
    assert lost(numbers_of(run["result"]), as_named_then(run["result"], run["line"])) == []
    after = chunks_of(path)
    assert after[: len(before)] == before
    assert len(after) - len(before) == (2 if name == "cut_off" else 0)


@every_release
@pytest.mark.parametrize(
    ("name", "keys"), [("significance", ["p_value"]), ("cls", ["CLsb", "CLb"])]
)
def test_the_stored_toys_are_the_ones_used(release, name, keys):
    """With every fourth stored statistic made huge and the others zero, each tail is a quarter."""
    path = Path(f"stored/{name}.jsonl")
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    for entry in (entry for entry in lines if "values" in entry):
        raw = np.where(np.arange(entry["rows"]) % 4, 0.0, 1e3).astype("<f8").tobytes()
        entry["values"] = base64.b64encode(raw).decode()
        entry["crc32"] = zlib.crc32(entry["key"].encode() + raw)
    path.write_text("".join(json.dumps(entry) + "\n" for entry in lines))
    result = interface.printed(pinned(release, "checkpoints")[name]["line"])
    assert [result[key] for key in keys] == [0.25] * len(keys)
