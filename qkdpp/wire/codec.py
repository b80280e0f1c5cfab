"""Message bodies in MessagePack."""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any

import msgpack
from pydantic import TypeAdapter

from qkdpp.counts import COUNT_FIELDS, TALLY_FIELDS
from qkdpp.decision import Decision
from qkdpp.errors import MalformedError, shown
from qkdpp.wire.frames import MAX_BODY_BYTES
from qkdpp.wire.report import MalformedReportError, Report, report_from_fields

MAX_DEPTH = 8
_TOO_DEEP = f"the body nests deeper than {MAX_DEPTH} levels"
_FIELDS = {
    name.encode(): name for name in ("v", "link", "run", "block", "party", "device", *COUNT_FIELDS)
}


def encode(message: Report | Decision) -> bytes:
    body: bytes = msgpack.packb(message.to_fields())
    return body


def decode_decision(body: bytes) -> Decision:
    """Fields that a later version adds are ignored."""
    try:
        return _decision_adapter().validate_python(msgpack.unpackb(body))
    except (ValueError, TypeError) as error:
        raise MalformedError(f"not a decision: {shown(str(error))}") from None


@cache
def _decision_adapter() -> TypeAdapter[Decision]:
    return TypeAdapter(Decision)


def decode_report(body: bytes, link: str) -> Report:
    """The report in `body`, which may be any bytes at all. Raises MalformedReportError."""
    pairs = _unpack_pairs(body)
    fields: dict[str, Any] = {}
    unknown = []
    for key, value in pairs:
        name = _FIELDS.get(key) if type(key) is bytes else None
        if name is None:
            unknown.append((key, value))
        else:
            fields[name] = value.decode(errors="replace") if type(value) is bytes else value
    try:
        if len(fields) != len(pairs):
            _check_unusual(pairs, unknown, fields)
        for name in TALLY_FIELDS:
            if type(entries := fields.get(name)) is tuple:
                fields[name] = _tally(name, entries)
    except MalformedError as error:
        raise MalformedReportError(str(error), fields) from None
    return report_from_fields(fields, link)


def _unpack_pairs(body: bytes) -> tuple[tuple[Any, Any], ...]:
    """Maps come back as tuples of pairs, so duplicates show; text and binary alike as bytes."""
    try:
        # Skipping first proves that every declared length is real before memory is taken for it.
        unpacker = msgpack.Unpacker(max_buffer_size=MAX_BODY_BYTES)
        unpacker.feed(body)
        unpacker.skip()
        pairs = msgpack.unpackb(
            body, raw=True, strict_map_key=False, object_pairs_hook=tuple, ext_hook=_extension
        )
    except msgpack.StackError:
        raise MalformedReportError(_TOO_DEEP, {}) from None
    except (ValueError, msgpack.UnpackException):
        raise MalformedReportError("the body is not one valid MessagePack value", {}) from None
    if type(pairs) is not tuple:
        raise MalformedReportError("the body is not a MessagePack map", {})
    return pairs


class _Extension:
    def __repr__(self) -> str:
        return "a MessagePack extension"


def _extension(code: int, data: bytes) -> Any:
    return _Extension()


def _check_unusual(
    pairs: Iterable[tuple[Any, Any]], unknown: list[tuple[Any, Any]], fields: dict[str, Any]
) -> None:
    """Refuse duplicate keys, and deep nesting in the fields that are otherwise ignored."""
    seen = Counter(key for key, _ in pairs if type(key) is bytes)
    if repeated := [key.decode(errors="replace") for key, count in seen.items() if count > 1]:
        for name in repeated:
            fields.pop(name, None)
        raise MalformedError(f"the key {shown(repeated[0])} appears twice")
    level: list[Any] = [tuple(unknown)]
    for _ in range(MAX_DEPTH):
        inside = (item for each in level for item in (each if type(each) is list else _flat(each)))
        level = [item for item in inside if type(item) is list or type(item) is tuple]
    if level:
        raise MalformedError(_TOO_DEEP)


def _flat(pairs: Iterable[tuple[Any, Any]]) -> list[Any]:
    return [item for pair in pairs for item in pair]


def _tally(field: str, entries: tuple[tuple[Any, Any], ...]) -> dict[str, Any]:
    try:
        tally = {name.decode(): count for name, count in entries}
    except (AttributeError, UnicodeDecodeError):
        raise MalformedError(f"the intensity names in {field} must be UTF-8 text") from None
    if len(tally) != len(entries):
        raise MalformedError(f"an intensity appears twice in {field}")
    return tally
