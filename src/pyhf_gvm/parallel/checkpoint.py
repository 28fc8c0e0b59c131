"""A file of finished chunks of toys, from which a killed run resumes.

It holds one JSON object a line: a header that identifies the model, the seed and the algorithm, a
description of each set of toys, and each chunk as it finishes. Lines are only ever appended, and
one that a kill cut short is dropped. A file of an earlier version keeps its header and its lines.
Version 2 has no algorithm. Version 1 has no descriptions either, and gets one for each new set.
"""

from __future__ import annotations

import base64
import io
import json
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files
from pyhf_gvm.numerics.arrays import Array

_FORMAT = "pyhf-gvm checkpoint"
_VERSION = 3
_LONGEST_HEADER = 10_000


class Fingerprint(NamedTuple):
    """Digests of the exact inputs, and computed numbers whose last bits vary between machines."""

    digests: dict[int, list[str]]  # those that a header of each version may have
    numbers: list[float]


class StoredSet(NamedTuple):
    """The description of a set of toys, whose chunks go by its ``name``."""

    name: str
    question: str
    coordinates: list[float]
    chunk_size: int


class Checkpoint:
    """Opens or creates the file. With no ``seed`` it takes the file's, or else ``spare_seed``.

    A new file records the ``algorithm``, and one that records another is refused.
    """

    def __init__(
        self,
        path: files.StrPath,
        model: Fingerprint,
        algorithm: str,
        seed: int | None,
        spare_seed: int,
    ) -> None:
        self._path, self._algorithm = Path(path), algorithm
        self._offsets: dict[str, int] = {}
        self.sets: list[StoredSet] = []
        self.version = _VERSION
        self.seed = spare_seed if seed is None else seed
        with blaming(path):
            if self._path.suffix == ".gz" or self._path.is_dir() or path == "-":
                raise InputError("a checkpoint is a plain file that grows. Choose another name.")
            try:
                if self._path.exists() and self._path.stat().st_size:
                    self._open(model, seed)
                else:
                    header = {"format": _FORMAT, "version": _VERSION, "seed": self.seed}
                    header |= {"digest": model.digests[_VERSION][0], "numbers": model.numbers}
                    header["algorithm"] = algorithm
                    files.write_whole(path, _line(header))
            except OSError as error:
                raise InputError(
                    f"cannot be used ({error.strerror}). Choose another path."
                ) from None

    def _open(self, model: Fingerprint, seed: int | None) -> None:
        with self._path.open("r+b") as stream:
            self._check_header(stream.readline(_LONGEST_HEADER), model, seed)
            offset = stream.tell()
            for line in stream:
                if not line.endswith(b"\n"):
                    break
                chunk = _parse_chunk(line)
                if chunk:
                    self._offsets[chunk[0]] = offset
                elif described := _parse_set(line):
                    self.sets.append(described)
                offset += len(line)
            stream.truncate(offset)

    def _check_header(self, line: bytes, model: Fingerprint, seed: int | None) -> None:
        try:
            header = json.loads(line)
            ours, version = header["format"] == _FORMAT and line.endswith(b"\n"), header["version"]
            if ours and version in model.digests:
                self.seed, self.version = int(header["seed"]), version
                same = _describes(header, model)
        except (ValueError, KeyError, TypeError, RecursionError):
            ours = False
        if not ours:
            raise InputError(
                "is not a checkpoint of pyhf-gvm, and was left alone. Name another file."
            )
        if version not in model.digests:
            raise InputError(f"is a checkpoint of version {version}. Upgrade pyhf-gvm to read it.")
        if (algorithm := header.get("algorithm", self._algorithm)) != self._algorithm:
            raise InputError(
                f"was made with the algorithm {algorithm!r}, which this release does not have. "
                "Upgrade pyhf-gvm, or name another file."
            )
        if not same:
            raise InputError(
                "this checkpoint was made for another model, data, epsilon or bounds. "
                "Name another file, or delete this one."
            )
        if seed not in (None, self.seed):
            raise InputError(
                f"this checkpoint was made with --seed {self.seed}, not {seed}. "
                "Use that seed, or name another file."
            )

    def undescribed_sets(self) -> dict[str, dict[int, int]]:
        """The sets without a description, each with the size of its chunks by their number."""
        described = {stored.name for stored in self.sets}
        found: dict[str, dict[int, int]] = {}
        for name, number, size in (key.split("/") for key in self._offsets):
            if name not in described:
                found.setdefault(name, {})[int(number)] = int(size)
        return found

    def add_set(self, stored: StoredSet) -> None:
        self._append({"set": stored._asdict(), "crc32": zlib.crc32(_line(stored._asdict()))})
        self.sets.append(stored)

    def get(self, name: str, number: int, size: int) -> Array | None:
        key = f"{name}/{number}/{size}"
        if key not in self._offsets:
            return None
        with self._path.open("rb") as stream:
            stream.seek(self._offsets[key])
            chunk = _parse_chunk(stream.readline())
        return chunk[1] if chunk else None

    def put(self, name: str, number: int, values: Array) -> None:
        key, raw = f"{name}/{number}/{len(values)}", values.astype("<f8").tobytes()
        entry = {"key": key, "rows": len(values), "crc32": zlib.crc32(key.encode() + raw)}
        self._offsets[key] = self._append(entry | {"values": base64.b64encode(raw).decode()})

    def _append(self, entry: dict[str, Any]) -> int:
        """Write one line through to the disk, and return where it starts."""
        try:
            with self._path.open("ab") as stream:
                offset = stream.tell()
                stream.write(_line(entry))
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot be written ({error.strerror}). Make room, and run again."
            ) from None
        return offset


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def _parse_chunk(line: bytes) -> tuple[str, Array] | None:
    """None for a damaged line, whose chunk is then computed again."""
    try:
        entry = json.loads(line)
        raw = base64.b64decode(entry["values"])
        if zlib.crc32(entry["key"].encode() + raw) == entry["crc32"]:
            return entry["key"], np.frombuffer(raw, "<f8").reshape(entry["rows"], -1)
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return None


def _parse_set(line: bytes) -> StoredSet | None:
    """None for a damaged line."""
    try:
        entry = json.loads(line)
        if zlib.crc32(_line(entry["set"])) == entry["crc32"]:
            return StoredSet(**entry["set"])
    except (ValueError, KeyError, TypeError):
        pass
    return None


def _describes(header: dict[str, Any], model: Fingerprint) -> bool:
    return header["digest"] in model.digests[header["version"]] and np.allclose(
        header["numbers"], model.numbers, rtol=1e-11, atol=0.0, equal_nan=True
    )


def _from_the_header(path: files.StrPath, read: Callable[[dict[str, Any]], Any]) -> Any:
    """None if there is no such file, or it is no checkpoint."""
    try:
        with open(path, "rb") if Path(path).is_file() else io.BytesIO() as stream:
            return read(json.loads(stream.readline(_LONGEST_HEADER)))
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def version_of(path: files.StrPath) -> Any:
    """The format version of a checkpoint; None if there is no such file, or it is no checkpoint."""
    return _from_the_header(path, lambda header: header["version"])


def is_made_for(path: files.StrPath, model: Fingerprint) -> bool:
    return bool(_from_the_header(path, lambda header: _describes(header, model)))
