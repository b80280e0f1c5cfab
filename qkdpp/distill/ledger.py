"""The record of events that have been sifted, which must never be sifted again."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from qkdpp.decision import Party
from qkdpp.distill.events import Events
from qkdpp.errors import QkdppError

_END_EVENTS = 1 << 16


class EventsUsedError(QkdppError):
    """These events have been sifted before."""

    def __init__(self, use: str, record: Path) -> None:
        super().__init__(
            f"these events were already used, for {use} (recorded in {record}). A second sifting "
            "would announce the bases of rounds that the first one trashed. Use a new block"
        )


def _fingerprints(events: Events) -> list[str]:
    """Of each end, so that a cut copy is known too. No key bit enters them."""
    ends = (events[:_END_EVENTS], events[-_END_EVENTS:]) if len(events) else ()
    return sorted({hashlib.sha256((end >> 1).astype("<u8").tobytes()).hexdigest() for end in ends})


class Ledger:
    """Knows events by their content, under any name, run or block.

    A note beside the events' file, where one can be written, guards against a change of ledger.
    """

    def __init__(self, path: Path, party: Party, events: Events, file: Path | None) -> None:
        self._path, self._party, self._fingerprints = path, party, _fingerprints(events)
        self._note = None if file is None else Path(f"{file.resolve()}.used")

    def check(self) -> None:
        """Raise EventsUsedError if they are used, or QkdppError if that could not be recorded."""
        with self._transaction():
            pass

    def claim(self, use: str) -> None:
        """As `check`, and they count as used from here on. Of two at once, only one passes."""
        with self._transaction() as database:
            rows = [(self._party, fingerprint, use) for fingerprint in self._fingerprints]
            database.executemany("INSERT INTO used VALUES (?, ?, ?)", rows)
        if self._note is not None:
            with suppress(OSError):
                self._note.touch(0o600)
                self._note.write_text("\n".join([use, *self._fingerprints, ""]))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            self._path.touch(0o600)
            with closing(sqlite3.connect(self._path, timeout=30)) as database, database:
                database.execute("PRAGMA synchronous = EXTRA")
                database.execute("BEGIN IMMEDIATE")
                database.execute(
                    "CREATE TABLE IF NOT EXISTS used (party TEXT, fingerprint TEXT, use TEXT, "
                    "PRIMARY KEY (party, fingerprint)) WITHOUT ROWID"
                )
                self._refuse_used(database)
                yield database
        except (OSError, sqlite3.Error) as error:
            raise QkdppError(
                f"{self._path}: cannot keep the ledger of used events: {error}. "
                "If that folder is read-only, name another file with --ledger"
            ) from None

    def _refuse_used(self, database: sqlite3.Connection) -> None:
        query = "SELECT use FROM used WHERE party = ? AND fingerprint = ?"
        for fingerprint in self._fingerprints:
            if row := database.execute(query, (self._party, fingerprint)).fetchone():
                raise EventsUsedError(row[0], self._path)
        if self._note is not None and self._note.is_file():
            use, *noted = self._note.read_text(errors="replace").split("\n")
            if set(noted) & set(self._fingerprints):
                raise EventsUsedError(use, self._note)
