"""Opening a command's data file."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from qkdpp.errors import InputError, SettingsError


@contextmanager
def data_file(name: str, output: Path | None = None) -> Iterator[BinaryIO]:
    """`-` is standard input. Errors in reading it get the file's name."""
    if output is not None and output.resolve() == Path(name).resolve():
        raise SettingsError(f"{name} is the input, and would be overwritten")
    try:
        opened = nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb")  # noqa: SIM115
    except OSError as error:
        raise SettingsError(f"{name}: cannot be read: {error.strerror}") from None
    try:
        with opened as stream:
            yield stream
    except InputError as error:
        raise InputError(f"{'standard input' if name == '-' else name}: {error}") from None
