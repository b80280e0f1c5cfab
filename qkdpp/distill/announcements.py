"""What the peers tell each other, as bytes on their channel. Every size is known beforehand."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpp.distill.bits import Bits, Flags, unpack
from qkdpp.distill.channel import MAX_PAYLOAD, Channel, PeerError
from qkdpp.distill.events import Events

_DETECTIONS_AT_ONCE = MAX_PAYLOAD // 8


def exchange(channel: Channel, step: str, facts: Any = None) -> Any:
    """Send `facts` as JSON, and return the peer's."""
    channel.send(step, json.dumps(facts).encode())
    return json.loads(channel.receive(step))


def send_bytes(channel: Channel, step: str, data: bytes) -> None:
    for start in range(0, len(data), MAX_PAYLOAD):
        channel.send(step, data[start : start + MAX_PAYLOAD])


def receive_bytes(channel: Channel, step: str, size: int) -> bytes:
    data = b"".join(channel.receive(step) for _ in range(0, size, MAX_PAYLOAD))
    if len(data) != size:
        raise PeerError(f"{channel.peer} sent {len(data):,} bytes of {step}, not {size:,}")
    return data


def send_bits(channel: Channel, step: str, bits: Bits | Flags) -> None:
    send_bytes(channel, step, np.packbits(bits).tobytes())


def receive_bits(channel: Channel, step: str, count: int) -> Bits:
    return unpack(receive_bytes(channel, step, (count + 7) // 8), count)


def send_detections(channel: Channel, events: Events) -> None:
    """The detected pulses, as the gaps between them in as few bytes each as they need."""
    channel.send("detected", len(events).to_bytes(8))
    last = -1
    for start in range(0, len(events), _DETECTIONS_AT_ONCE):
        indices = (events[start : start + _DETECTIONS_AT_ONCE] >> 2).astype(np.int64)
        gaps, last = np.diff(indices, prepend=last), int(indices[-1])
        narrow = np.min_scalar_type(gaps.max()).newbyteorder("<")
        channel.send("gaps", gaps.astype(narrow).tobytes())


def receive_detections(channel: Channel, pulses: int) -> Iterator[NDArray[np.int64]]:
    total, last = int.from_bytes(channel.receive("detected")), -1
    for start in range(0, total, _DETECTIONS_AT_ONCE):
        data = channel.receive("gaps")
        width, rest = divmod(len(data), min(_DETECTIONS_AT_ONCE, total - start))
        if rest or width not in (1, 2, 4, 8):
            raise PeerError(f"{channel.peer}'s list of detections has the wrong size")
        indices = last + np.cumsum(np.frombuffer(data, f"<u{width}"), dtype=np.int64)
        if indices[0] <= last or np.any(indices[1:] <= indices[:-1]) or indices[-1] >= pulses:
            raise PeerError(f"{channel.peer}'s detections are not ascending pulses of this block")
        last = int(indices[-1])
        yield indices
