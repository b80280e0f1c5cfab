"""Steps 3 to 8 of the protocol: from events to the sifted key and the public counts."""

from dataclasses import dataclass, field

import numpy as np

from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.distill import announcements as say
from qkdpp.distill.bits import Bits, Flags, random_flags
from qkdpp.distill.channel import Channel
from qkdpp.distill.code_choice import CodeChoice, choose_code
from qkdpp.distill.events import Events


@dataclass(frozen=True)
class Sifted:
    key: Bits = field(repr=False)
    counts: Counts
    code: CodeChoice


def sift_as_alice(channel: Channel, device: Device, events: Events, pulses: int) -> Sifted:
    parts = [events[at].astype(np.uint8) for at in say.receive_detections(channel, pulses)]
    detected = np.concatenate([np.zeros(0, np.uint8), *parts])
    keep = random_flags(len(detected), device.keep_probability)
    say.send_bits(channel, "keep", keep)
    kept = detected[keep]
    say.send_bytes(channel, "settings", (kept >> 1).tobytes())
    sifted = say.receive_bits(channel, "sifted", len(detected)).view(np.bool_)
    return _test_and_count(channel, device, pulses, kept[sifted[keep]], sifted)


def sift_as_bob(channel: Channel, device: Device, events: Events, pulses: int) -> Sifted:
    say.send_detections(channel, events)
    keep = say.receive_bits(channel, "keep", len(events)).view(np.bool_)
    kept = events.astype(np.uint8)[keep] & 3
    settings = np.frombuffer(say.receive_bytes(channel, "settings", len(kept)), np.uint8)
    sifted = np.empty(len(events), np.bool_)
    sifted[keep] = matches = (settings & 1) == (kept >> 1)
    sifted[~keep] = random_flags(len(events) - len(kept), device.match_probability)
    say.send_bits(channel, "sifted", sifted)
    rounds = (settings << 1 | kept & 1).astype(np.uint8)[matches]
    return _test_and_count(channel, device, pulses, rounds, sifted)


def _bits(rounds: Bits) -> Bits:
    return rounds & np.uint8(1)


def _test_and_count(
    channel: Channel, device: Device, pulses: int, rounds: Bits, sifted: Flags
) -> Sifted:
    """`rounds` are the kept and sifted ones: Alice's settings, with this side's own bit."""
    in_x = (rounds & 2).astype(np.bool_)
    z, x = rounds[~in_x], rounds[in_x]
    say.send_bits(channel, "x-bits", _bits(x))
    errors = x[say.receive_bits(channel, "x-bits", len(x)) != _bits(x)]
    code = choose_code(len(z), len(x), len(errors), device.ec_qber)

    def tally(chosen: Bits) -> dict[str, int] | int:
        names = enumerate(device.source.names)
        return {name: int(np.count_nonzero(chosen >> 2 == n)) for n, name in names} or len(chosen)

    counts = Counts(
        pulses=pulses,
        sifted=int(np.count_nonzero(sifted)),
        z_detections=tally(z),
        x_detections=tally(x),
        x_errors=tally(errors),
        ec_bits=code.ec_bits,
    )
    return Sifted(_bits(z), counts, code)
