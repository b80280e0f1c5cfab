"""From a recording to its decisions, one block at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import BinaryIO

from qkdpp.analysis.key_length import decide
from qkdpp.analysis.link import Device
from qkdpp.decision import Decision
from qkdpp.errors import InputError, SettingsError
from qkdpp.records.columns import Layout, read_table
from qkdpp.records.json_lines import read_json_lines
from qkdpp.records.merging import merged
from qkdpp.records.pairing import paired
from qkdpp.records.record import Record
from qkdpp.textfiles.decoding import Line, read_lines
from qkdpp.textfiles.numbers import Mark
from qkdpp.textfiles.rows import MAX_TITLE_LINES
from qkdpp.wire.answers import decide_pair, rejection

_JSON_OBJECT = re.compile(r'\s*\{\s*".*\}\s*')
_JSON_DOCUMENT = re.compile(r"\s*(\{\s*$|\[\s*(\{|$))")


@dataclass(frozen=True)
class ReadingOptions:
    maps: Sequence[str] = ()
    merge: int = 1
    decimal_mark: Mark | None = None
    any_device: bool = False


def replay(
    device: Device, stream: BinaryIO, options: ReadingOptions, note: Callable[[str], None]
) -> Iterator[Decision]:
    """An unusable row gives a rejection. Raises InputError where reading cannot go on."""
    records = paired(_read(device, stream, options, note))
    if options.merge > 1:
        records = merged(records, options.merge, note)
    for record in records:
        if record.counts is None:
            identity = (device.link, record.run, record.number, record.party)
            yield rejection(*identity, record.reason, record.problem)
        elif record.disagreeing is None:
            yield decide(device, record.counts, run=record.run, block=record.number)
        else:
            yield decide_pair(device, record.counts, record.disagreeing, record.run, record.number)


def _read(
    device: Device, stream: BinaryIO, options: ReadingOptions, note: Callable[[str], None]
) -> Iterator[Record]:
    layout = Layout(device, options.maps)
    is_json, lines = _sniff(read_lines(stream), bool(options.maps))
    if not is_json:
        return read_table(lines, layout, options.decimal_mark)
    if options.maps:
        raise SettingsError("--map names the columns of a table, but this file is JSON Lines")
    return read_json_lines(lines, device, options.any_device, note)


def _sniff(lines: Iterator[Line], mapped: bool) -> tuple[bool, Iterator[Line]]:
    """Whether the file is JSON Lines, from as few lines as will tell, and all of its lines."""
    seen: list[Line] = []
    is_json = False
    for line in islice(lines, MAX_TITLE_LINES):
        seen.append(line)
        text = line[1] or ""
        if _JSON_DOCUMENT.match(text) and not is_json:
            raise InputError("this is one JSON document; write one object a line: jq -c '.[]'")
        is_json = is_json or text.lstrip().startswith("{")
        if _JSON_OBJECT.fullmatch(text):
            break
        if text.strip() and not is_json and (mapped or "detections" in text.lower()):
            break
    return is_json, chain(seen, lines)
