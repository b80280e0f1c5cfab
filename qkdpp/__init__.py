"""Secret key lengths for live QKD links, under a proof that allows for encoder memory."""

from qkdpp.analysis.key_length import decide
from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.decision import Decision, Reason
from qkdpp.device.reading import load_device
from qkdpp.errors import DeviceError, MalformedError, QkdppError, SettingsError
from qkdpp.version import __version__
from qkdpp.wire.controller import (
    Controller,
    DecisionMismatchError,
    DecisionTimeoutError,
    ReportRejectedError,
)
from qkdpp.wire.keys import load_key

__all__ = [
    "Controller",
    "Counts",
    "Decision",
    "DecisionMismatchError",
    "DecisionTimeoutError",
    "Device",
    "DeviceError",
    "MalformedError",
    "QkdppError",
    "Reason",
    "ReportRejectedError",
    "SettingsError",
    "__version__",
    "decide",
    "load_device",
    "load_key",
]
