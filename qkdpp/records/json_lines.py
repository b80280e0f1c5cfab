"""Recorded blocks as JSON Lines: reports, bare counts, or exported decisions."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from qkdpp.analysis.link import Device
from qkdpp.analysis.plausibility import check_shape
from qkdpp.counts import Counts
from qkdpp.decision import Reason
from qkdpp.errors import MalformedError, shown
from qkdpp.records.record import Record
from qkdpp.textfiles.decoding import LINE_TOO_LONG, Line
from qkdpp.wire.report import (
    check_version,
    checked_block,
    checked_digest,
    checked_party,
    checked_run,
    device_mismatch,
)

_OVERRIDE = "Give --any-device to judge it with this file all the same."


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise MalformedError(f"the key {shown(key)} appears twice")
    return fields


# A float would hide the fraction, or the last digits, of a large count.
_parse = json.JSONDecoder(object_pairs_hook=_without_duplicates, parse_float=Decimal).raw_decode


def _object(text: str | None) -> dict[str, Any]:
    if text is None:
        raise MalformedError(LINE_TOO_LONG)
    try:
        fields, end = _parse(text)
    except MalformedError:
        raise
    except json.JSONDecodeError as error:
        raise MalformedError(f"not valid JSON: {error.msg} at column {error.colno}") from None
    except (ValueError, ArithmeticError, RecursionError):
        raise MalformedError("a number is too long, or the nesting too deep") from None
    if type(fields) is not dict or end != len(text):
        raise MalformedError("a line must hold one JSON object and nothing else")
    return fields


def read_json_lines(
    lines: Iterator[Line], device: Device, any_device: bool, note: Callable[[str], None]
) -> Iterator[Record]:
    row = skipped = 0
    for line, text in lines:
        if text is not None and (not (text := text.strip()) or text.startswith(("#", "//"))):
            continue
        row += 1
        record = Record(row, line)
        try:
            fields = _object(text)
            exported = "status" in fields and "pulses" not in fields
            if exported and fields.get("counts") is None:
                skipped += 1
                continue
            _fill(record, fields, exported)
            if not any_device and (problem := _other_device(fields, exported, device)):
                record.refuse(f"{problem} {_OVERRIDE}", Reason.DEVICE_MISMATCH)
            elif record.counts is not None:
                check_shape(device, record.counts)
        except MalformedError as error:
            record.refuse(error)
        yield record
    if skipped:
        note(f"skipped {skipped:,} exported decision(s) that have no counts")


def _fill(record: Record, fields: dict[str, Any], exported: bool) -> None:
    get = fields.get
    if (block := get("block")) is not None:
        record.block = checked_block(block)
    if (run := get("run")) is not None:
        record.run = checked_run(run)
    if (party := get("party")) is not None:
        record.party = checked_party(party)
    if (version := get("v")) is not None:
        check_version(version)
    counts = fields["counts"] if exported else fields
    if type(counts) is not dict:
        raise MalformedError(f"counts is {shown(counts)}, but must be an object")
    record.counts = Counts.from_fields(counts)


def _other_device(fields: dict[str, Any], exported: bool, device: Device) -> str | None:
    """An export's `device` says how it was judged before, which a replay is free to change."""
    link, digest = fields.get("link"), fields.get("device")
    if link is not None and link != device.link:
        return f"the row is from the link {shown(link)}, but the device file is {device.link!r}."
    return None if exported or digest is None else device_mismatch(checked_digest(digest), device)
