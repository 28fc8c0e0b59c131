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
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError, blaming

StrPath = str | os.PathLike[str]


def read_bytes(path: StrPath) -> bytes:
    """The content of a file, or of standard input for ``-``, unpacked if it is gzipped."""
    most = size_limits.FILE_BYTES
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(most + 1)
        else:
            with open(path, "rb") as stream:
                raw = stream.read(most + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Check the path.") from None
    if raw.startswith(b"\x1f\x8b") and len(raw) <= most:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(most + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("the gzip data are cut short or damaged. Copy it again.") from None
    if len(raw) > most:
        raise InputError(f"larger than the limit of {most >> 20} MiB. Is it the right file?")
    return raw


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
    if not text.strip():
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


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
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
