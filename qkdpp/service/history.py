"""Reading the journal, in constant memory and while the daemon writes to it."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qkdpp.decision import Decision
from qkdpp.errors import MalformedError
from qkdpp.service import journal_file
from qkdpp.wire.codec import decode_decision

# Each page is a transaction of its own: one held open would make the log grow without bound.
_PAGE = """
SELECT id, link, run, block, version, checksum, body, reports FROM decisions
WHERE id > ? AND id <= ? ORDER BY id LIMIT 500
"""


class Entry(NamedTuple):
    id: int
    link: str
    run: str
    block: int
    version: str
    checksum: int
    body: bytes
    reports: bytes | None

    def label(self) -> str:
        return f"link {self.link!r}, run {self.run!r}, block {self.block!r}"

    def decision(self) -> Decision:
        """Raises MalformedError if the stored bytes have changed."""
        if not isinstance(self.body, bytes) or journal_file.checksum(self.body) != self.checksum:
            raise MalformedError("the stored decision does not match its checksum")
        return decode_decision(self.body)


class History:
    """A read-only view of a state folder's journal."""

    def __init__(self, state: Path) -> None:
        self._path = state / journal_file.FILE_NAME
        self._connection = journal_file.open_read_only(self._path)

    def _query(self, query: str, *values: object) -> list[Any]:
        try:
            return self._connection.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise journal_file.damaged(self._path, error) from None

    def last_id(self) -> int:
        """Ids count from 1 with no gaps, so this is how many decisions there should be."""
        return int(self._query("SELECT max(id) FROM decisions")[0][0] or 0)

    def entries(self) -> Iterator[Entry]:
        """The decisions made before the first one is asked for, oldest first."""
        reached, last = 0, self.last_id()
        while page := self._query(_PAGE, reached, last):
            yield from map(Entry._make, page)
            reached = page[-1][0]

    def device_file(self, sha256: str | None) -> bytes | None:
        rows = self._query("SELECT CAST(content AS BLOB) FROM devices WHERE sha256 = ?", sha256)
        return rows[0][0] if rows else None

    def check_structure(self) -> None:
        journal_file.check_structure(self._connection, self._path)

    def close(self) -> None:
        self._connection.close()
