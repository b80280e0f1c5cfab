"""The journal on disk: its format, creating it, and opening it without changing it."""

import os
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

from qkdpp.disk import sync_folder
from qkdpp.errors import JournalError

FILE_NAME = "journal.sqlite3"
FORMAT_VERSION = 1
_APPLICATION_ID = 0x514B4450  # "QKDP"

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE devices (
    sha256  TEXT PRIMARY KEY,
    content BLOB NOT NULL           -- the device file, byte for byte
);
CREATE TABLE decisions (
    id         INTEGER PRIMARY KEY, -- in the order of deciding
    link       TEXT NOT NULL,
    run        TEXT NOT NULL,
    block      INTEGER NOT NULL,
    decided_at REAL NOT NULL,       -- Unix time
    version    TEXT NOT NULL,       -- of qkdpp
    checksum   INTEGER NOT NULL,    -- CRC-32 of body
    body       BLOB NOT NULL,       -- the decision as published
    reports    BLOB,                -- Alice's and Bob's counts, where they disagreed
    UNIQUE (link, run, block)
);
PRAGMA journal_mode = WAL;
"""

checksum = zlib.crc32


def damaged(path: Path, cause: object) -> JournalError:
    return JournalError(
        f"the journal {path} is damaged ({cause}) and was left untouched. Restore a backup or move "
        "the state folder aside; either way, the controllers must then start a new run"
    )


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def create(path: Path) -> None:
    """Build it under another name, so that a half-made or empty journal always means damage."""
    if _log_of(path).exists():
        raise damaged(path, "the file is missing, but its write-ahead log is there")
    draft = path.with_suffix(".new")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.executescript(_SCHEMA)
    draft.rename(path)
    for folder in (path.parent, path.parent.parent):
        sync_folder(folder)


def open_read_only(path: Path, *, no_writer: bool = False) -> sqlite3.Connection:
    """Raises JournalError unless `path` is a journal of a format that this version reads.

    `no_writer` promises that no daemon has it open, and then no file is made beside it.
    """
    if not path.is_file():
        raise JournalError(f"there is no journal at {path}. Is that the daemon's state folder?")
    # Plain read-only mode must create side files, and `immutable` misses rows in the log.
    immutable = (no_writer or not os.access(path.parent, os.W_OK)) and not _log_of(path).exists()
    uri = f"{path.resolve().as_uri()}?mode=ro&immutable={int(immutable)}"
    try:
        connection = sqlite3.connect(uri, uri=True, isolation_level=None)
    except sqlite3.Error as error:
        raise JournalError(f"cannot open the journal {path}: {error}") from None
    try:
        _check_format(connection, path)
    except JournalError:
        connection.close()
        raise
    return connection


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    try:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if application == _APPLICATION_ID and version > FORMAT_VERSION:
            raise JournalError(
                f"the journal {path} has format {version}, from a later version of qkdpp; this "
                f"one reads format {FORMAT_VERSION}. It was left untouched. Upgrade qkdpp"
            )
        if (application, version) != (_APPLICATION_ID, FORMAT_VERSION):
            raise damaged(path, "it is not a qkdpp journal")
        # Truncation and torn writes show at the ends of the tables and the index.
        for query in (
            "SELECT sha256, content FROM devices LIMIT 1",
            "SELECT body, checksum, reports FROM decisions ORDER BY id LIMIT 1",
            "SELECT body FROM decisions ORDER BY id DESC LIMIT 1",
            "SELECT body FROM decisions ORDER BY link DESC, run DESC, block DESC LIMIT 1",
        ):
            connection.execute(query).fetchall()
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR")):
            raise JournalError(f"cannot open the journal {path}: {error}") from None
        raise damaged(path, error) from None


def check_structure(connection: sqlite3.Connection, path: Path) -> None:
    """Read every page, and hold the index against the rows."""
    try:
        (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    except sqlite3.Error as error:
        raise damaged(path, error) from None
    if verdict != "ok":
        raise damaged(path, " ".join(verdict.split()))
