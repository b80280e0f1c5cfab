"""The conditions that qkdpp reports, each with a message meant for the user."""

import reprlib


class QkdppError(Exception):
    """Base of every error that qkdpp raises on purpose."""


class SettingsError(QkdppError, ValueError):
    """An option, a configuration file or a link key cannot be used."""


class DeviceError(SettingsError):
    """A device file breaks a rule."""


class MalformedError(QkdppError, ValueError):
    """Counts, or the message or row that carries them, break a rule."""


class InputError(QkdppError):
    """A data file cannot be read any further."""


class JournalError(QkdppError):
    """The journal cannot be opened, read or written."""


class MissingExtraError(SettingsError, ImportError):
    """An optional part of qkdpp is not installed."""


_SHORT = reprlib.Repr()
_SHORT.maxlevel = 2
_SHORT.maxstring = _SHORT.maxother = 70


def shown(value: object) -> str:
    """Untrusted data for a message: short, on one line, and safe however deep it nests."""
    return _SHORT.repr(value)
