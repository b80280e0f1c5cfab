"""A key's file, which appears whole or not at all, and never in the place of another."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qkdpp.disk import draft_beside, sync_folder
from qkdpp.errors import QkdppError, SettingsError


def check_free(path: Path) -> None:
    """Find out now, and not once the events are spent, whether the key can be stored."""
    if os.path.lexists(path):
        raise SettingsError(f"{path} exists already, and a key file is never overwritten")
    try:
        with draft_beside(path, b"\0") as draft:
            os.link(draft, trial := draft.with_suffix(".link"))
            trial.unlink()
    except OSError as error:
        raise SettingsError(f"{path} cannot be written: {error.strerror}") from None


@contextmanager
def storing(path: Path, key: bytes) -> Iterator[None]:
    """The key is on disk on entry, and gets its name only if the body succeeds."""
    try:
        with draft_beside(path, key) as draft:
            yield
            # Unlike a rename, a link fails if the name has been taken in the meantime.
            os.link(draft, path)
        sync_folder(path.parent)
    except OSError as error:
        raise QkdppError(f"the key could not be written to {path}: {error.strerror}") from None
