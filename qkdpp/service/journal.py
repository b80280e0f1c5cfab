"""The daemon's side of the journal: one writer, and every decision on disk before it is sent."""

import fcntl
import os
import sqlite3
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import msgpack

from qkdpp.errors import JournalError
from qkdpp.service import journal_file
from qkdpp.service.journal_file import checksum
from qkdpp.service.rules import BlockId, Final
from qkdpp.version import __version__

# A larger journal would slow the start; `qkdpp audit` checks any size.
_FULL_CHECK_BYTES = 32 * 1024 * 1024
_BUSY_SECONDS = 0.25
_INSERT = "INSERT INTO decisions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
_SELECT = "SELECT body, checksum FROM decisions WHERE link = ? AND run = ? AND block = ?"


class Journal:
    """Holds the state folder's lock until closed. Every failure is a JournalError."""

    def __init__(self, state: Path) -> None:
        self.path = state / journal_file.FILE_NAME
        self._saved_devices: set[str] = set()
        with ExitStack() as stack:
            try:
                state.mkdir(parents=True, exist_ok=True)
                stack.callback(os.close, folder := os.open(state, os.O_RDONLY))
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._connection = stack.enter_context(closing(self._open()))
                self._identity = self.path.stat()
            except BlockingIOError:
                raise JournalError(f"another daemon is using the state folder {state}") from None
            except (OSError, sqlite3.Error) as error:
                raise JournalError(f"cannot use the state folder {state}: {error}") from None
            self._resources = stack.pop_all()

    def _open(self) -> sqlite3.Connection:
        if not self.path.exists():
            journal_file.create(self.path)
        with closing(journal_file.open_read_only(self.path, no_writer=True)) as reader:
            if self.path.stat().st_size <= _FULL_CHECK_BYTES:
                journal_file.check_structure(reader, self.path)
        connection = sqlite3.connect(self.path, isolation_level=None, timeout=_BUSY_SECONDS)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA cache_size = -16384")
        connection.execute("PRAGMA journal_size_limit = 67108864")
        return connection

    def stored(self, block: BlockId) -> bytes | None:
        """The block's final decision as it was published, if it has one.

        A batch's look-ups share one transaction, for speed. Call `end_transaction` after them.
        """
        try:
            if not self._connection.in_transaction:
                self._connection.execute("BEGIN")
            row = self._connection.execute(_SELECT, block).fetchone()
        except sqlite3.Error as error:
            raise JournalError(f"cannot read {self.path}: {error}") from None
        if row is None:
            return None
        if not isinstance(row[0], bytes) or checksum(row[0]) != row[1]:
            raise JournalError(f"the decision for {block} is damaged in {self.path}")
        return row[0]

    def append(self, finals: Mapping[BlockId, Final]) -> None:
        """Store all of `finals` in one synced commit. After a failure, call it again with them."""
        now, connection = time.time(), self._connection
        rows = [
            (*block, now, __version__, checksum(final.body), final.body, _reports(final))
            for block, final in finals.items()
        ]
        devices = {
            final.device.sha256: final.device.content
            for final in finals.values()
            if final.device.sha256 not in self._saved_devices
        }
        self.end_transaction()
        try:
            # SQLite would go on writing to a deleted file, and every answer would be lost.
            if not os.path.samestat(self.path.stat(), self._identity):
                raise JournalError(f"{self.path} was replaced while in use; restart the daemon")
            connection.execute("BEGIN IMMEDIATE")
            if devices:
                connection.executemany(
                    "INSERT OR IGNORE INTO devices VALUES (?, ?)", devices.items()
                )
            # A commit that reported failure may have reached the disk all the same.
            if connection.executemany(_INSERT, rows).rowcount < len(rows) and any(
                self.stored(block) != final.body for block, final in finals.items()
            ):
                raise JournalError(f"something else has written decisions to {self.path}")
            connection.execute("COMMIT")
        except (OSError, sqlite3.Error) as error:
            raise JournalError(f"cannot write to {self.path}: {error}") from None
        finally:
            self.end_transaction()
        self._saved_devices.update(devices)

    def end_transaction(self) -> None:
        """End any open transaction. On a full disk SQLite has rolled it back already."""
        if self._connection.in_transaction:
            with suppress(sqlite3.Error):
                self._connection.execute("ROLLBACK")

    def close(self) -> None:
        self._resources.close()


def _reports(final: Final) -> bytes | None:
    if final.disagreeing is None:
        return None
    packed: bytes = msgpack.packb([counts.to_fields() for counts in final.disagreeing])
    return packed
