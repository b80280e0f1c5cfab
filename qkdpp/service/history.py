"""Reading the journal, in constant memory and while the daemon writes to it."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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

    def entries(self) -> Iterator[Entry]:
        """The decisions made before the first one is asked for, oldest first."""
        try:
            (last,) = self._connection.execute("SELECT max(id) FROM decisions").fetchone()
            reached = 0
            while page := self._connection.execute(_PAGE, (reached, last)).fetchall():
                yield from map(Entry._make, page)
                reached = page[-1][0]
        except sqlite3.Error as error:
            raise journal_file.damaged(self._path, error) from None

    def device_file(self, sha256: str | None) -> bytes | None:
        query = "SELECT CAST(content AS BLOB) FROM devices WHERE sha256 = ?"
        try:
            rows = self._connection.execute(query, (sha256,)).fetchall()
        except sqlite3.Error as error:
            raise journal_file.damaged(self._path, error) from None
        return rows[0][0] if rows else None

    def check_structure(self) -> None:
        journal_file.check_structure(self._connection, self._path)

    def close(self) -> None:
        self._connection.close()
