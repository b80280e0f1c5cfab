"""Pairing rows that carry a `party`, as the daemon pairs reports."""

import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing

from qkdpp.counts import Counts
from qkdpp.decision import Party, Reason
from qkdpp.errors import InputError
from qkdpp.records.record import Record
from qkdpp.wire.answers import reuse_detail

_SCHEMA = """
CREATE TABLE blocks (run TEXT, block INTEGER, row INTEGER, line INTEGER, waiting TEXT, counts BLOB,
                     UNIQUE (run, block))
"""


def paired(records: Iterator[Record]) -> Iterator[Record]:
    """One record a block, when its second row comes; those without a peer come last.

    Every block must be remembered to tell a repeat, so they are kept in a temporary database.
    """
    with closing(sqlite3.connect("")) as seen:
        seen.execute(_SCHEMA)
        failure = None
        try:
            for record in records:
                if (
                    record.party is None
                    or record.counts is None
                    or _completes(seen, record, record.party, record.counts)
                ):
                    yield record
        except InputError as error:
            failure = error
        alone = (
            "SELECT row, line, run, block, counts FROM blocks WHERE waiting != '' ORDER BY rowid"
        )
        for row, line, run, block, counts in seen.execute(alone):
            yield Record(row, line, run or None, block, None, Counts(**pickle.loads(counts)))
        if failure is not None:
            raise failure


def _completes(seen: sqlite3.Connection, record: Record, party: Party, counts: Counts) -> bool:
    """Whether `record` now stands for a pair or a refusal, and neither waits nor repeats."""
    block, offered = (record.run or "", record.number), counts.to_fields()
    query = "SELECT rowid, waiting, counts FROM blocks WHERE run = ? AND block = ?"
    found = seen.execute(query, block).fetchone()
    if found is None:
        values = (*block, record.row, record.line, party, pickle.dumps(offered))
        seen.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?)", values)
        return False
    rowid, waiting, stored = found
    earlier = pickle.loads(stored) if stored else offered
    if waiting in ("", party):
        if earlier != offered:
            record.refuse(reuse_detail(offered, earlier), Reason.BLOCK_REUSED)
        return earlier != offered
    if earlier != offered:
        pair = (counts, Counts(**earlier))
        record.counts, record.disagreeing = pair if party == "alice" else pair[::-1]
        stored = None
    seen.execute("UPDATE blocks SET waiting = '', counts = ? WHERE rowid = ?", (stored, rowid))
    return True
