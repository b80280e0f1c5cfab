"""One message between the peers: `[header, payload, tag]`, bound to its place in one session."""

import hmac
import json
from typing import NamedTuple

_PROTOCOL = b"qkdpp-distill/1 "


class Header(NamedTuple):
    link: str
    run: str
    block: int
    sender: str
    session: str
    """Both sides' nonces, so that nothing from an earlier attempt fits."""
    number: int
    """Counts the sender's messages."""
    step: str


class Message(NamedTuple):
    header: Header
    payload: bytes
    authentic: bool


def _tag(key: bytes, header: bytes, payload: bytes) -> bytes:
    # A key of its own keeps these tags apart from those on the daemon's wire.
    mac = hmac.new(hmac.digest(key, _PROTOCOL, "sha256"), len(header).to_bytes(8), "sha256")
    mac.update(header)
    mac.update(payload)
    return mac.digest()


def wrap(key: bytes, header: Header, payload: bytes) -> list[bytes]:
    text = _PROTOCOL + json.dumps(header).encode()
    return [text, payload, _tag(key, text, payload)]


def unwrap(key: bytes, frames: list[bytes]) -> Message | None:
    """None for what is not a message of this protocol at all."""
    if len(frames) != 3 or not frames[0].startswith(_PROTOCOL):
        return None
    text, payload, tag = frames
    try:
        header = Header(*json.loads(text.removeprefix(_PROTOCOL)))
    except (ValueError, TypeError, RecursionError):
        return None
    return Message(header, payload, hmac.compare_digest(tag, _tag(key, text, payload)))
