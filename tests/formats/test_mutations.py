"""Damaged files give a result or a message: never a traceback, a hang or a NaN."""

import copy
import faulthandler
import io
import json
import os
import random

import h5py
import hdf5plugin  # noqa: F401 (for rabbit's 'meta')
import numpy as np
import pytest
from cards import every_term
from root_bytes import damaged_rooworkspace
from support import ROOT, generated, normsys, sample, signal, with_every_term, workspace

ROUNDS = int(os.environ.get("MUTATIONS", 60))
HISTFACTORY = ROOT / "tests" / "cases" / "histfactory"
ODD = [
    *(None, True, "", "x", "ugly", "mu", [], {}, [[]], [0], [1, 2, 3], {"name": 1}),
    *(0, -1, 0.5, 2, 1e-300, 1e-12, 1e12, 1e99, -1e99, 1e300, 10**400, float("nan"), float("inf")),
]
BASE = workspace([75], signal([10]), sample("b", [50], normsys("x", 1.1)))
EDITS = """\
nuisance edit add qcd long extra lnN 1.1 overwrite
nuisance edit rename top mc lumi other
nuisance edit changepdf extra trG
nuisance edit freeze skew
# gvm-epsilon: jes=0.3
"""
PATCH = [
    {"op": "replace", "path": "/observations/0/data", "value": [60]},
    {"op": "add", "path": "/channels/0/samples/1/modifiers/0/epsilon", "value": 0.3},
    {"op": "copy", "from": "/channels/0/samples/0/data", "path": "/channels/0/samples/1/data"},
]
COMBINATION = {
    "version": "1.0.0",
    "degree": 1,
    "measurements": [
        {"name": name, "value": value, "stat": 1, "syst": 0.5, "epsilon": 0.2, "x": x}
        for name, value, x in [("a", 1, 0), ("b", 4, 1), ("c", 3, 2)]
    ],
    "sources": [
        {"name": "s", "shifts": [1, 2, 1], "correlation": "full", "epsilon": 0.3},
        {"name": "t", "shifts": [1, 1, 1], "correlation": [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]},
    ],
}


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def mutated_document(document, rng):
    document = copy.deepcopy(document)
    parent, key = rng.choice(list(places(document)))
    draw = rng.random()
    if draw < 0.15:
        del parent[key]
    elif draw < 0.25 and isinstance(parent, list):
        parent.append(parent[key])
    else:
        parent[key] = rng.choice(ODD)
    return json.dumps(document)


def mutated_bytes(text, rng):
    raw, at = text.encode(), rng.randrange(len(text))
    odd = rng.choice([*(bytes([b]) for b in b"\0\xff\"',;:-.09e&*[{\n\t "), b"e99", b"nan", b""])
    return raw[:at] + odd + rng.choice([raw[at:], raw[at + 1 :], raw[at + 7 :], b""])


def damaged_folder(rng, folder):
    """Writes the files of a model, one of them damaged, and returns the top-level one."""
    source = rng.choice(sorted(HISTFACTORY.glob("*/top.xml"))).parent
    files = {path.name: path.read_bytes() for path in source.iterdir() if path.suffix != ".json"}
    name = rng.choice(sorted(files))
    if name.endswith(".root"):
        at = rng.randrange(len(files[name]))
        files[name] = (
            files[name][:at] + rng.randbytes(4) + files[name][at + 4 :] * (rng.random() < 0.9)
        )
    elif rng.random() < 0.5:
        files[name] = mutated_bytes(files[name].decode(), rng)
    else:
        parts = files[name].decode().split('"')
        parts[rng.randrange(1, len(parts), 2)] = str(rng.choice([*ODD, *parts[1::2]]))
        files[name] = '"'.join(parts).encode()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return files["top.xml"]


def damaged_card(rng, folder):
    text = every_term(folder, 0).read_text() + EDITS
    if rng.random() < 0.15:
        table = folder / "shapes.csv"
        table.write_bytes(mutated_bytes(table.read_text(), rng))
        return text
    if rng.random() < 0.3:
        return mutated_bytes(text, rng)
    lines = [line.split() for line in text.splitlines()]
    words = rng.choice(lines)
    words[rng.randrange(len(words))] = str(rng.choice(rng.choice([ODD, text.split(), ["*", "("]])))
    return "\n".join(map(" ".join, lines))


def damaged_hdf5(rng):
    """Random bytes mostly hit unused space or a checksum, so most rounds change an array."""
    raw = rng.choice(sorted((ROOT / "tests" / "formats" / "rabbit").glob("*-*.hdf5"))).read_bytes()
    if rng.random() < 0.2:
        return raw[: rng.randrange(len(raw))]
    with h5py.File(stream := io.BytesIO(raw), "r+") as file:
        names = []
        file.visititems(lambda name, own: names.append(name) if hasattr(own, "dtype") else None)
        name = rng.choice(names)
        values, attributes = file[name][...], dict(file[name].attrs)
        dtype = file[name].dtype
        del file[name]
        if values.size and values.dtype.kind in "fiu" and rng.random() < 0.8:
            with np.errstate(all="ignore"):
                odd = np.array(rng.choice([0, -1, 2, 97, 1e-300, 1e12, 1e99, np.nan]))
                values[rng.randrange(len(values))] = odd.astype(values.dtype)
        else:
            values = rng.choice([values[1:], values[::-1], values[:0]])
        file.create_dataset(name, data=values, dtype=dtype).attrs.update(attributes)
    return stream.getvalue()


def case(kind, rng, base):
    """The content of a damaged file, and the command line that takes it last."""
    if kind == "workspace":
        name = rng.choice(["fit", "cls", "significance", "interval", "gof", "inspect", "strip"])
        return mutated_document(generated(rng.randrange(4), bins=1), rng), [name]
    if kind == "one bin":
        name = rng.choice(["cls", "limit", "scan", "ranking", "stress", "annotate"])
        return mutated_document(BASE, rng), [name, "--epsilon", "*=0.3"]
    if kind == "patch":
        return mutated_document(PATCH, rng), ["cls", base, "-p"]
    if kind == "rules":
        return mutated_bytes("'*': 0.1\nx: ugly\n", rng), ["cls", base, "--epsilon-file"]
    if kind == "hs3":
        source = rng.choice(sorted(HISTFACTORY.glob("*/model.hs3.json")))
        line = rng.choice([["fit"], ["convert"], ["strip"], ["annotate", "--epsilon", "*=0.3"]])
        return mutated_document(json.loads(source.read_text()), rng), line
    if kind == "new terms":
        return mutated_document(dict(with_every_term(1, bins=1)), rng), [
            rng.choice(["fit", "strip"])
        ]
    if kind == "xml":
        return damaged_folder(rng, base.parent), ["fit"]
    if kind == "datacard":
        return damaged_card(rng, base.parent), [rng.choice(["fit", "convert"])]
    if kind == "rabbit":
        return damaged_hdf5(rng), [rng.choice(["fit", "convert"])]
    if kind == "rooworkspace":
        return damaged_rooworkspace(rng, base.parent).read_bytes(), [rng.choice(["fit", "convert"])]
    if kind == "combination":
        return mutated_document(COMBINATION, rng), ["average"]
    return mutated_bytes((ROOT / "examples" / kind).read_text(), rng), ["average"]


@pytest.mark.parametrize(
    "kind",
    [
        "workspace",
        "one bin",
        "patch",
        "rules",
        "combination",
        "outlier.csv",
        "muon_g2.yaml",
        "hs3",
        "xml",
        "datacard",
        "new terms",
        "rabbit",
        "rooworkspace",
    ],
)
@pytest.mark.long
def test_mutated_files(command, saved, kind):
    base, faults, statuses = saved(BASE, "base.json"), [], set()
    for seed in range(ROUNDS):
        content, line = case(kind, random.Random(seed), base)
        faulthandler.dump_traceback_later(120, exit=True, file=2)  # a hang ends the test run
        result = command.run(*line, saved(content, "input"))
        faulthandler.cancel_dump_traceback_later()
        statuses.add(result.exit_code)
        if result.exit_code == 0:
            json.loads(result.stdout, parse_constant=faults.append)
        elif not isinstance(result.exception, SystemExit) or "internal error" in result.stderr:
            faults.append((seed, line[0], result.stderr))
    assert not faults
    assert {0, 2} <= statuses
