"""A misspelt key or word changes nothing, or is refused or warned of. No change is silent."""

import copy
import json
import os
import random
import re
import shutil

import pytest
from cards import every_term
from formats.test_mutations import COMBINATION, EDITS, HISTFACTORY, places
from support import ROOT, with_every_term

import pyhf_gvm
from pyhf_gvm.api.problems import problem_from

ROUNDS = int(os.environ.get("MUTATIONS", 60))
AWKWARD = ROOT / "tests" / "cases" / "awkward_histfactory"
# In a card and in XML, any other word is a name, which the author is free to choose.
WORDS = re.compile(
    r"\b\w+(?==\")|(?<=<)[A-Z]\w+|True|False|Poisson|Gaussian|gvm|epsilon|\b(?:[ijk]max|shapes|bin"
    r"|observation|process|rate|ln[NU]|gm[NM]|trG|shape|rateParam|extArg|param|group|autoMCStats"
    r"|edit|add|rename|changepdf|freeze|overwrite|const|FAKE)\b"
)


def misspelt(word, rng):
    at = rng.randrange(1, len(word)) if len(word) > 1 else 0
    return word[:at] + rng.choice(["", word[at] * 2, "_" + word[at]]) + word[at + 1 :]


def with_a_misspelt_key(text, rng):
    document = copy.deepcopy(json.loads(text))
    # ROOT's own section has no fixed keys: they are the names of objects.
    checked = {key: own for key, own in document.items() if key != "misc"}
    parent, key = rng.choice([own for own in places(checked) if isinstance(own[0], dict)])
    parent = document if parent is checked else parent
    parent[misspelt(key, rng)] = parent.pop(key)
    return json.dumps(document), key


def with_a_misspelt_word(text, rng):
    word = rng.choice(list(WORDS.finditer(text)))
    return text[: word.start()] + misspelt(word[0], rng) + text[word.end() :], word[0]


def model_files(kind, folder):
    """The file to read, and the one to change."""
    if kind == "datacard":
        path = every_term(folder, 0)
        path.write_text(path.read_text() + EDITS)
        return [(path, path)]
    if kind == "xml":
        shutil.copytree(ROOT / "examples" / "histfactory", folder, dirs_exist_ok=True)
        return [(folder / "top.xml", folder / name) for name in ("top.xml", "SR.xml")]
    texts = {
        "workspace": lambda: [json.dumps(with_every_term(1, bins=1))],
        "combination": lambda: [json.dumps(COMBINATION)],
        "hs3": lambda: [
            own.read_text()
            for own in (*sorted(AWKWARD.glob("*.json")), HISTFACTORY / "own_lumi/model.hs3.json")
        ],
    }[kind]()
    paths = [folder / f"{number}.json" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return [(path, path) for path in paths]


@pytest.mark.parametrize("kind", ["datacard", "xml", "hs3", "workspace", "combination"])
@pytest.mark.long
def test_no_change_is_silent(tmp_path, kind):
    def read(path):
        if kind == "combination":
            own = pyhf_gvm.Combination.read(path)
            return own.to_dict(), set(problem_from(own, None, {}, ()).notices)
        return dict(own := pyhf_gvm.Workspace.read(path)), set(own.warnings)

    files, silent, told = model_files(kind, tmp_path), [], 0
    for seed in range(ROUNDS):
        top, path = (rng := random.Random(seed)).choice(files)
        text, (wanted, known) = path.read_text(), read(top)
        change = with_a_misspelt_key if path.suffix == ".json" else with_a_misspelt_word
        changed, word = change(text, rng)
        path.write_text(changed)
        try:
            found, warnings = read(top)
            told += bool(warnings - known)
            silent += [(word, seed)] * (found != wanted and warnings <= known)
        except pyhf_gvm.InputError:
            told += 1
        path.write_text(text)
    assert not silent
    assert told
