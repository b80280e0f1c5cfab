"""Summing every K rows into one block."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any

from qkdpp.counts import COUNT_FIELDS, Counts
from qkdpp.errors import MalformedError
from qkdpp.records.record import Record


def merged(records: Iterator[Record], size: int, note: Callable[[str], None]) -> Iterator[Record]:
    """A block keeps the number that all its rows share; otherwise blocks count from 1.

    One unusable row spoils its whole block, so that later blocks still start on the right row.
    """
    for number in count(1):
        group = islice(records, size)
        total = next(group, None)
        if total is None:
            return
        rows = 1
        for record in group:
            rows += 1
            _add(total, record)
        if total.block is None:
            total.block = number
        if rows < size:
            note(f"left out an incomplete last block of {rows:,} row(s); --merge needs {size:,}")
        if rows == size or total.counts is None:
            yield total


def _add(total: Record, record: Record) -> None:
    if record.counts is not None and record.block != total.block:
        total.block = None
    if total.counts is None:
        return
    if record.counts is None:
        total.counts, total.reason, total.problem = None, record.reason, record.problem
    elif total.disagreeing or record.disagreeing:
        total.refuse("Alice's and Bob's rows disagree in the block that starts here")
    else:
        try:
            total.counts = _sum(total.counts, record.counts)
        except MalformedError as error:
            total.refuse(f"in the block that starts here, {error}")


def _sum(one: Counts, other: Counts) -> Counts:
    if (one.ec_bits is None) != (other.ec_bits is None):
        raise MalformedError("only some rows declare ec_bits")
    left, right = one.to_fields(), other.to_fields()
    fields: dict[str, Any] = {}
    for field in COUNT_FIELDS:
        if isinstance(left.get(field), dict):
            fields[field] = {name: n + right[field][name] for name, n in left[field].items()}
        elif field in left:
            fields[field] = left[field] + right[field]
    return Counts.from_fields(fields)
