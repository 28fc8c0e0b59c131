"""A card down to its ``rate`` line: channels, observations, processes and ``shapes`` lines."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.datacard.card_lines import columns
from pyhf_gvm.formats.datacard.card_model import SECOND_WORDS, Card, Channel, Line, Process

_MOST = {"imax": 1, "jmax": 1, "kmax": 1, "bin": 2, "observation": 1, "process": 2, "rate": 1}
_WHOLE = re.compile(r"[-+]?\d{1,9}", re.ASCII)


def _is_a_shapes_line(line: Line) -> bool:
    """Below 'rate', where a parameter may be called 'shapes' too."""
    return line.words[0] == "shapes" and "".join(line.words[1:2]) not in SECOND_WORDS


def _by_keyword(lines: list[Line]) -> tuple[dict[str, list[Line]], list[Line]]:
    """And the lines after the rates. Any text may stand before the first keyword."""
    found: dict[str, list[Line]] = defaultdict(list)
    for index, line in enumerate(lines):
        keyword = line.words[0].replace("Observation", "observation")
        if keyword in _MOST or keyword == "shapes":
            found[keyword].append(line)
            if len(found[keyword]) > _MOST.get(keyword, len(lines)):
                raise line.fault(f"this is one '{keyword}' line too many. Remove one.")
            if keyword == "rate":
                below = lines[index + 1 :]
                found["shapes"] += filter(_is_a_shapes_line, below)
                return found, [own for own in below if not _is_a_shapes_line(own)]
        elif found:
            raise line.fault(
                f"'{keyword[:40]}' is no line that can stand above 'rate'. Correct it, or start "
                "it with # if it is a comment."
            )
    raise InputError("the datacard has no 'rate' line. It seems cut short; copy it again.")


def _channel_names(line: Line) -> list[str]:
    return [f"bin{name}" if name[0].isdigit() else name for name in line.words[1:]]


def check_count(line: Line | None, found: int, what: str) -> None:
    """For imax, jmax and kmax."""
    if line and line.words[1:2] != ["*"]:
        stated = "".join(line.words[1:2])
        if not _WHOLE.fullmatch(stated) or int(stated) != found:
            raise line.fault(
                f"{line.words[0]} is '{stated[:40]}', but the card has {found} {what}. Correct "
                "one or the other, or write * for the number."
            )


def _processes(found: dict[str, list[Line]]) -> list[Process]:
    rates = found["rate"][0]
    observed_at = found["observation"][0].position if found["observation"] else 0
    if len(found["process"]) < 2 or not found["bin"] or found["bin"][-1].position < observed_at:
        raise rates.fault("above 'rate' there must be a 'bin' line and two 'process' lines.")
    names, numbers = found["process"]
    first = ["".join(line.words[1:2]) for line in found["process"]]
    if _WHOLE.fullmatch(first[0]) and not _WHOLE.fullmatch(first[1]):
        names, numbers = numbers, names
    channels = _channel_names(found["bin"][-1])
    if len(names.words) - 1 != len(channels) or not channels:
        raise names.fault(
            f"'process' has {len(names.words) - 1} columns, and 'bin' in line "
            f"{found['bin'][-1].position} has {len(channels)}. Give both one for each process."
        )
    processes = [
        Process(name, channel, column)
        for column, (name, channel) in enumerate(zip(names.words[1:], channels, strict=True), 1)
    ]
    seen, is_signal = set(), dict[str, bool]()
    given = columns(numbers, 1, len(channels)), columns(rates, 1, len(channels))
    for process, number, rate in zip(processes, *given, strict=True):
        if not _WHOLE.fullmatch(number):
            raise numbers.fault(f"'{number[:40]}' is no whole number. Correct it.", process)
        process.is_signal, process.rate = int(number) <= 0, rates.number(rate, process)
        if (process.channel, process.name) in seen:
            raise names.fault("this process is in the channel twice. Rename one.", process)
        if is_signal.setdefault(process.name, process.is_signal) != process.is_signal:
            raise numbers.fault(
                "this process is signal in one channel and background in another. Rename one.",
                process,
            )
        seen.add((process.channel, process.name))
    return processes


def _add_observations(found: dict[str, list[Line]], channels: dict[str, Channel]) -> None:
    names = list(channels)
    if len(found["bin"]) == 2:
        line, names = found["bin"][0], _channel_names(found["bin"][0])
        if sorted(names) != sorted(channels):
            odd = min({*names} ^ channels.keys() or {n for n in names if names.count(n) > 1})
            raise line.fault(
                f"the channel '{odd}' must be here once, and in line {found['bin'][1].position} "
                "too. Correct either."
            )
        if names != list(channels) and any(
            o.position < line.position for o in found["observation"]
        ):
            line.differs(
                "Combine ignores a 'bin' line below 'observation', and takes the observations for "
                f"{listing(channels)}, in that order. Move it above."
            )
    for line in found["observation"]:
        for name, word in zip(names, columns(line, 1, len(names), "channels"), strict=True):
            channels[name].observation = line, line.number(word)


def _add_shapes(lines: list[Line], channels: dict[str, Channel]) -> None:
    """A channel's own lines come before those for '*'."""
    stated: dict[str, dict[str, Line]] = defaultdict(dict)
    for line in lines:
        if len(line.words) < 5 and line.words[3:] != ["FAKE"]:
            raise line.fault("write 'shapes PROCESS CHANNEL FILE HISTOGRAM [VARIED]', or FAKE.")
        if stated[line.words[2]].setdefault(line.words[1], line) is not line:
            raise line.fault("this process and channel have a 'shapes' line already. Keep one.")
    for name, channel in channels.items():
        channel.shapes = stated[name] if "*" in stated[name] else stated["*"] | stated[name]
        own = {"data_obs", *(process.name for process in channel.processes)}
        channel.overruled = [
            stated["*"][n] for n in stated["*"] if n in own - channel.shapes.keys()
        ]
        for process in channel.processes:
            if lines and process.rate and not channel.shapes.keys() & {process.name, "*"}:
                hint = suggestion(name, [own for own in stated if stated[own]])
                raise channel.rates.fault(
                    f"no 'shapes' line is for this process and channel. Add one. {hint}", process
                )
            process.shapes = channel.shapes_of(process.name)


def read_header(lines: list[Line], folder: Path) -> tuple[Card, dict[str, Line], list[Line]]:
    """The card so far, its lines imax, jmax and kmax, and the lines that remain."""
    found, rest = _by_keyword(lines)
    channels: dict[str, Channel] = {}
    for process in (processes := _processes(found)):
        own = Channel(process.channel, folder, found["rate"][0])
        channels.setdefault(process.channel, own).processes.append(process)
    _add_observations(found, channels)
    counts = {key: found[key][0] for key in ("imax", "jmax", "kmax") if found[key]}
    check_count(counts.get("imax"), len(channels), "channels")
    check_count(counts.get("jmax"), len({own.name for own in processes}) - 1, "processes, less one")
    _add_shapes(found["shapes"], channels)
    return Card(channels), counts, rest
