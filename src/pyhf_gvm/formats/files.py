"""The one place where files are read and written."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import os
import re
import secrets
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.bin_lists import VARIATIONS, packed
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.numerics.progress import PATIENCE, progress

StrPath = str | os.PathLike[str]

_JSON_START = re.compile(rb"(\xef\xbb\xbf)?\s*[{\[]")
_BYTES_AT_ONCE = 2**24
_LONG_JSON = 2**25  # characters, from which its variations are worth keeping as arrays


def _content(stream: Any) -> bytes:
    """Only JSON is ever as large as a precision measurement, so only that may be."""
    start = stream.read(size_limits.FILE_BYTES + 1)
    if len(start) <= size_limits.FILE_BYTES:
        return bytes(start)
    most = size_limits.JSON_BYTES if _JSON_START.match(start) else size_limits.FILE_BYTES
    found = io.BytesIO()
    found.write(start)
    while found.tell() <= most and (part := stream.read(_BYTES_AT_ONCE)):
        found.write(part)
    size_limits.check_file(found.tell(), most)
    return found.getvalue()


def read_bytes(path: StrPath) -> bytes:
    """The content of a file, or of standard input for ``-``, unpacked if it is gzipped."""
    try:
        if path == "-":
            raw = _content(sys.stdin.buffer)
        else:
            with open(path, "rb") as stream:
                size_limits.check_file(os.fstat(stream.fileno()).st_size, size_limits.JSON_BYTES)
                raw = _content(stream)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Check the path.") from None
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        return _content(gzip.GzipFile(fileobj=io.BytesIO(raw)))
    except (OSError, EOFError, zlib.error):
        raise InputError("the gzip data are cut short or damaged. Copy it again.") from None


def starts_with(path: StrPath, start: bytes) -> bool:
    """For a format that is read in parts. A pipe is not looked into, as that would use it up."""
    with suppress(OSError, ValueError):
        if path != "-" and os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(len(start)) == start
    return False


def _not_unicode(line: int) -> InputError:
    return InputError(f"line {line} is not Unicode text. Save it as UTF-8.")


class Text(NamedTuple):
    """``foreign_line`` is the first line that is not Unicode. The file is then Windows-1252."""

    content: str
    foreign_line: int = 0

    def unicode(self) -> str:
        """For the formats that demand it."""
        if self.foreign_line:
            raise _not_unicode(self.foreign_line)
        return self.content


def decode(raw: bytes) -> Text:
    """UTF-8, -16 or -32 with any line ends; failing those, Windows-1252."""
    try:
        text, foreign_line = raw.decode(json.detect_encoding(raw)), 0
    except UnicodeDecodeError as error:
        foreign_line = raw.count(b"\n", 0, error.start) + 1
        if b"\0" in raw or raw.startswith(codecs.BOM_UTF8):
            raise _not_unicode(foreign_line) from None
        # Code pages differ in the letters of names. In most, ± is the same, or else is refused.
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError("is empty. Check the path, or the command that wrote it.")
    return Text(text, foreign_line)


def read_text(path: StrPath, must_be_unicode: bool = True) -> str:
    with blaming(path):
        text = decode(read_bytes(path))
        return text.unicode() if must_be_unicode else text.content


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        owner = f"the entry '{mapping['name']}'" if "name" in mapping else "one mapping"
        raise InputError(f"the key '{key}' appears twice in {owner}. Keep one.")
    return mapping


def _with_arrays(bar: Any, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Whole numbers stay in lists, as the digest of a patchset tells 1 from 1.0."""
    mapping = _unique_keys(pairs)
    for key in VARIATIONS & mapping.keys():
        if type(values := mapping[key]) is list and set(map(type, values)) == {float}:
            mapping[key] = packed(np.array(values))
            bar.update(len(values))
    return mapping


def parse_json(text: str) -> Any:
    try:
        if len(text) < _LONG_JSON:
            return json.loads(text, object_pairs_hook=_unique_keys)
        size_limits.check_json(values := text.count(","))
        with progress(values, "value", delay=PATIENCE) as bar:
            return json.loads(text, object_pairs_hook=partial(_with_arrays, bar))
    except json.JSONDecodeError as error:
        cut = not text[error.pos :].strip() or error.msg.startswith("Unterminated string")
        remedy = "The file seems cut short; copy it again" if cut else "Correct it there"
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). {remedy}."
        ) from None
    except RecursionError:
        raise size_limits.too_deep() from None
    except InputError:
        raise
    except ValueError:
        raise InputError("holds a number with thousands of digits. Correct it.") from None


def read_json(path: StrPath) -> Any:
    """Parse a JSON file, refusing duplicate keys."""
    with blaming(path):
        return parse_json(read_text(path))


def read_document(path: StrPath) -> Any:
    """Parse a file that may be JSON or YAML."""
    with blaming(path):
        return parse_document(read_text(path), path)


def parse_document(text: str, path: StrPath) -> Any:
    """JSON if the name or the first characters say so, and YAML otherwise."""
    name = os.fspath(path).lower().removesuffix(".gz")
    looks_like_json = re.match(r'\s*(\{\s*["}]|\[)', text) and not name.endswith((".yaml", ".yml"))
    if name.endswith(".json") or looks_like_json:
        return parse_json(text)
    from pyhf_gvm.formats.yaml_text import parse_yaml

    return parse_yaml(text)


def check_writable(path: StrPath) -> None:
    """Fail now, rather than after a long run, if ``path`` cannot be written."""
    if Path(path).is_dir():
        raise InputError(f"{path}: is a directory. Name a file in it.")
    with _writing(path):
        if not _is_stream(path):
            scratch = _scratch(path)
            scratch.touch()
            scratch.unlink()


def write_whole(path: StrPath, content: bytes) -> None:
    """Write a file completely or leave it as it was."""
    with _writing(path):
        if _is_stream(path):
            Path(path).write_bytes(content)
            return
        scratch, target = _scratch(path), Path(path).resolve()
        try:
            scratch.write_bytes(gzip.compress(content) if target.suffix == ".gz" else content)
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _is_stream(path: StrPath) -> bool:
    """A device or a pipe is written to, never replaced."""
    return Path(path).exists() and not Path(path).is_file()


def _scratch(path: StrPath) -> Path:
    return Path(path).resolve().with_name(f".pyhf-gvm-{secrets.token_hex(6)}.tmp")


@contextmanager
def _writing(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another path."
        ) from None
