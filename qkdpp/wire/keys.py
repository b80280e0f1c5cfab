"""Link keys: 32 bytes each, kept as hex in `<folder>/<link>.key`."""

import os
import re
import secrets
import stat
from os import PathLike
from pathlib import Path

from qkdpp.errors import SettingsError
from qkdpp.names import NAME_RULE, is_name
from qkdpp.textfiles.decoding import decode

KEY_BYTES = 32


def _key_path(folder: Path, link: str) -> Path:
    if not is_name(link):
        raise SettingsError(f"the link's name {link!r} {NAME_RULE}")
    return folder / f"{link}.key"


def create_key(folder: Path, link: str) -> Path:
    """Write a new key that only its owner can read. An existing key is never replaced."""
    path = _key_path(folder, link)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        if path.exists():
            raise SettingsError(f"{path} exists already; remove it to replace the key") from None
        raise SettingsError(f"cannot create {path}: {error.strerror}") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(secrets.token_hex(KEY_BYTES) + "\n")
        file.flush()
        os.fsync(descriptor)
    return path


def load_key(folder: str | PathLike[str], link: str) -> bytes:
    """The link's key. Raises SettingsError if it is missing, malformed or open to other users."""
    path = _key_path(Path(folder), link)
    forbidden = stat.S_IRWXG | stat.S_IRWXO
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and path.parent.resolve().is_relative_to(Path(credentials).resolve()):
        # systemd grants access by an ACL, whose mask shows as group-read. It also puts the
        # credential's name before each file of a folder.
        forbidden &= ~stat.S_IRGRP
        if (prefixed := path.with_name(f"keys_{path.name}")).exists():
            path = prefixed
    try:
        with path.open("rb") as file:
            mode, content = os.fstat(file.fileno()).st_mode, file.read(1024)
    except OSError as error:
        raise SettingsError(
            f"{path}: cannot read the key of link {link!r}: {error.strerror}. "
            f"Make one with: qkdpp keygen {link} --keys DIR"
        ) from None
    if mode & forbidden:
        raise SettingsError(
            f"{path}: other users can read or change this key (mode {stat.S_IMODE(mode):04o}). "
            f"Run: chmod 600 {path}"
        )
    digits = decode(content).strip()
    if not re.fullmatch(f"[0-9A-Fa-f]{{{2 * KEY_BYTES}}}", digits):
        raise SettingsError(f"{path}: a key file holds {2 * KEY_BYTES} hex digits and nothing else")
    return bytes.fromhex(digits)
