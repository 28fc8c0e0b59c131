"""Change the decompressed bytes of a small ROOT file, which then holds them uncompressed."""

import io
import shutil
import struct
from functools import cache

import uproot
from support import ROOT

CASES = ROOT / "tests" / "cases" / "rooworkspaces"
SEEK_INFO = 37  # where the file's header has the place and the length of the streamer info
ODD_WORDS = [
    *(struct.pack(">I", n) for n in (0, 1, 2, 255, 10**6, 2**30, 2**30 + 6, 2**31 - 1, 2**32 - 1)),
    *(struct.pack(">d", x) for x in (0.0, -1.0, 1e-300, 1e99, 1e300, float("nan"), float("inf"))),
]


def _unpacked(raw, start):
    """The header of the key that starts there, and its bytes."""
    packed, _, length, _, header = struct.unpack_from(">ihiIh", raw, start)
    body = raw[start + header : start + packed]
    if len(body) != length:
        chunk = uproot.source.chunk.Chunk.wrap(None, body)
        whole = uproot.compression.decompress(chunk, uproot.Cursor(0), {}, len(body), length)
        body = bytes(whole.raw_data)
    return raw[start : start + header], body


@cache
def parts(raw):
    """The key of the first workspace, and that of the streamer info."""
    with uproot.open(io.BytesIO(raw)) as file:
        starts = file.key(file.keys()[0]).fSeekKey, file.file.fSeekInfo
    return [_unpacked(raw, start) for start in starts]


def _moved(header, start, body, length=None):
    sizes = struct.pack(">i", len(header) + len(body)), struct.pack(">i", length or len(body))
    return b"".join(
        [sizes[0], header[4:6], sizes[1], header[10:18], struct.pack(">i", start), header[22:]]
    )


def with_workspace(raw, change, stated_length=None):
    """``change`` is a function of the bytes. The list of keys has a copy of each header."""
    header, body = parts(raw)[0]
    new = _moved(header, len(raw), body := change(body), stated_length)
    return raw.replace(header, new) + new + body


def with_streamer_info(raw, change, stated_length=None):
    header, body = parts(raw)[1]
    new = _moved(header, len(raw), body := change(body), stated_length) + body
    return raw[:SEEK_INFO] + struct.pack(">ii", len(raw), len(new)) + raw[SEEK_INFO + 8 :] + new


def _damaged(content, rng):
    if rng.random() < 0.02:
        return content[: rng.randrange(1, len(content))]
    found = bytearray(content)
    for _ in range(rng.choice([1, 2, 4, 16])):
        at, other = rng.randrange(len(found)), rng.randrange(len(found))
        # The byte 0x40 starts a count, so an object with its pointers and lengths follows it.
        if rng.random() < 0.5:
            at = max(found.find(b"\x40\0", at), 0) + rng.randrange(16)
        flipped = bytes([found[at % len(found)] ^ 1 << rng.randrange(8)])
        new = rng.choice([flipped, rng.randbytes(1), found[other : other + 4], *ODD_WORDS])
        new = rng.choice([flipped, new])
        found[at : at + len(new)] = new
    return bytes(found)


def damaged_rooworkspace(rng, folder):
    """Write a damaged file into the folder, and return what to read: that, or its card."""
    cards = sorted(CASES.glob("*/*/ws.root"))
    source = rng.choice([*sorted(CASES.glob("histfactory/*/*.root")), *cards, *cards[:3]])
    raw, draw = source.read_bytes(), rng.random()
    if draw < 0.1:
        raw = _damaged(raw, rng)
    else:
        raw = (with_streamer_info if draw < 0.2 else with_workspace)(
            raw, lambda b: _damaged(b, rng)
        )
    (folder / "ws.root").write_bytes(raw)
    if source not in cards:
        return folder / "ws.root"
    shutil.copy(source.with_name("card.txt"), folder)
    return folder / "card.txt"
