"""The controllers' side, from detector clicks to a secret key: the only code that sees key bits.

It needs the extra `distill`. docs/distill.md has the protocol.
"""

from qkdpp.distill.channel import PeerError
from qkdpp.distill.extraction import VerificationError
from qkdpp.distill.ledger import EventsUsedError
from qkdpp.distill.session import Distilled, UnrelatedEventsError, distill

__all__ = [
    "Distilled",
    "EventsUsedError",
    "PeerError",
    "UnrelatedEventsError",
    "VerificationError",
    "distill",
]
