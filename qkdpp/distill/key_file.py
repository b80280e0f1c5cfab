"""A key's file, which appears whole or not at all, and never in the place of another."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qkdpp.errors import QkdppError, SettingsError


@contextmanager
def _draft(path: Path, content: bytes) -> Iterator[Path]:
    """A synced file of mode 0600 in `path`'s folder."""
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".qkdpp-") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
        yield Path(file.name)


def check_free(path: Path) -> None:
    """Find out now, and not once the events are spent, whether the key can be stored."""
    if os.path.lexists(path):
        raise SettingsError(f"{path} exists already, and a key file is never overwritten")
    try:
        with _draft(path, b"\0") as draft:
            os.link(draft, trial := draft.with_suffix(".link"))
            trial.unlink()
    except OSError as error:
        raise SettingsError(f"{path} cannot be written: {error.strerror}") from None


@contextmanager
def storing(path: Path, key: bytes) -> Iterator[None]:
    """The key is on disk on entry, and gets its name only if the body succeeds."""
    try:
        with _draft(path, key) as draft:
            yield
            # Unlike a rename, a link fails if the name has been taken in the meantime.
            os.link(draft, path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise QkdppError(f"the key could not be written to {path}: {error.strerror}") from None
