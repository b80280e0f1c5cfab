"""What both sides must hold in common: the terms before they sift, and the decision after."""

from dataclasses import replace
from typing import Any

from qkdpp.analysis.link import Device
from qkdpp.analysis.source import DecoySource
from qkdpp.decision import Decision
from qkdpp.distill.announcements import exchange
from qkdpp.distill.channel import Channel, PeerError
from qkdpp.errors import shown
from qkdpp.wire.codec import decode_decision, encode


def _require_same(channel: Channel, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    for name, value in ours.items():
        if theirs.get(name) != value:
            raise PeerError(
                f"the sides differ in {name}: {shown(value)} here, "
                f"but {shown(theirs.get(name))} for {channel.peer}"
            )


def agree_on_terms(channel: Channel, device: Device, pulses: int) -> None:
    """All that sifting and the choice of code depend on."""
    levels = device.source.intensities if isinstance(device.source, DecoySource) else ()
    terms = {
        "pulses": pulses,
        "intensities": [list(level) for level in levels],
        "keep_probability": device.keep_probability,
        "alice_z_probability": device.alice_z_probability,
        "bob_z_probability": device.bob_z_probability,
        "error_correction.qber": device.ec_qber,
    }
    _require_same(channel, terms, exchange(channel, "terms", terms))


def agree_on_decision(channel: Channel, ours: Decision) -> Decision:
    """Where each site has its own daemon, the stricter answer holds for both."""
    channel.send("decision", encode(ours))
    theirs = decode_decision(channel.receive("decision"))
    _require_same(channel, {"run": ours.run, "block": ours.block}, theirs.to_fields())
    if ours.status != "key":
        return ours
    if theirs.status != "key":
        return theirs
    _require_same(channel, {"counts": ours.counts, "ec_bits": ours.ec_bits}, theirs.to_fields())
    # A longer verification hash than a side's daemon allowed for comes out of the key.
    tag_bits = max(ours.tag_bits, theirs.tag_bits)
    key_bits = min(each.key_bits + each.tag_bits for each in (ours, theirs)) - tag_bits
    if key_bits < 1:
        raise PeerError("the two daemons' decisions leave no key that both allow")
    return replace(ours, key_bits=key_bits, tag_bits=tag_bits)
