"""Bodies that break each rule of a report, and odd ones that break none."""

import msgpack

from tests.support.daemon import GOOD, fields

Z = GOOD["z_detections"]


def nested(depth):
    value = 0
    for _ in range(depth):
        value = [value]
    return value


def with_pair(key, raw_value):
    """A good report with one more entry, whatever that duplicates or holds."""
    body = msgpack.packb(fields())
    return bytes([body[0] + 1]) + body[1:] + msgpack.packb(key) + raw_value


def changed(**changes):
    return msgpack.packb(fields(**changes))


def as_labview_and_matlab(value):
    if isinstance(value, dict):
        return {key.encode(): as_labview_and_matlab(each) for key, each in value.items()}
    return value.encode() if isinstance(value, str) else float(value)


MALFORMED = {
    "empty": (b"", "MessagePack"),
    "not MessagePack": (b"\xc1", "MessagePack"),
    "cut short": (changed()[:-3], "MessagePack"),
    "trailing bytes": (changed() + b"\0", "MessagePack"),
    "false lengths": (b"\xdc\x3f\x00" * 1000 + bytes(13000), "MessagePack"),
    "a list": (msgpack.packb([1]), "not a MessagePack map"),
    "version": (changed(v=2), "v is 2"),
    "version true": (changed(v=True), "v is True"),
    "other link": (changed(link="other"), "link is 'other'"),
    "run": (changed(run="a/b\n"), "run is 'a/b\\n'"),
    "run not UTF-8": (changed(run=b"\xff"), "run is"),
    "block negative": (changed(block=-1), "block is -1"),
    "block 2^63": (changed(block=2**63), "block is 9223372036854775808"),
    "party": (changed(party="eve"), "party is 'eve'"),
    "no pulses": (changed(pulses=None), "pulses is missing"),
    "zero pulses": (changed(pulses=0), "pulses is 0"),
    "too many pulses": (changed(pulses=10**18 + 1), "pulses is"),
    "boolean": (changed(ec_bits=True), "ec_bits is True"),
    "NaN": (changed(sifted=float("nan")), "sifted is nan"),
    "infinity": (changed(pulses=float("inf")), "pulses is inf"),
    "fraction": (changed(z_detections=Z | {"decoy": 1.5}), "z_detections['decoy'] is 1.5"),
    "number as text": (changed(pulses="100"), "pulses is '100'"),
    "timestamp": (changed(pulses=msgpack.Timestamp(1)), "pulses is"),
    "errors above detections": (changed(x_errors=GOOD["x_detections"] | {"vacuum": 1e15}), "more"),
    "kept above sifted": (changed(sifted=1), "sifted, which includes them"),
    "sifted above pulses": (changed(pulses=5), "only 5 pulses"),
    "no sifted": (changed(sifted=None), "sifted is missing"),
    "mixed tallies": (changed(x_errors=0), "three maps or three single counts"),
    "single counts": (changed(z_detections=1, x_detections=1, x_errors=0), "single numbers"),
    "one more intensity": (changed(z_detections=Z | {"Signal": 0}), "the same intensities"),
    "intensity not text": (changed(z_detections={1: 1}), "must be text"),
    "intensity twice": (changed(z_detections=Z | {b"decoy": 0}), "appears twice"),
    "key twice": (with_pair("pulses", b"\x01"), "'pulses' appears twice"),
    "key twice as bytes": (with_pair(b"block", b"\x01"), "'block' appears twice"),
    "device": (changed(device="abc"), "device is 'abc'"),
    "depth 9": (changed(more=nested(8)), "deeper than 8"),
    "depth 1000": (with_pair("ec_bits", b"\x91" * 1000 + b"\0"), "ec_bits is"),
    "depth 5000": (with_pair("more", b"\x91" * 5000 + b"\0"), "deeper than 8"),
}

ACCEPTED = {
    "floats and bytes": msgpack.packb(as_labview_and_matlab(fields())),
    "nil": changed(ec_bits=None, device=None),
    "depth 8": changed(more=nested(7)),
    "odd unknown values": changed(a=msgpack.Timestamp(1), b=msgpack.ExtType(5, b"x"), c={1: True}),
    "unknown bad text": with_pair("note", b"\xa2\xff\xfe"),
    "unknown reserved extension": with_pair("note", b"\xd4\x80\x00"),
    "key that is a list": with_pair([1], b"\x01"),
    "16 KiB": changed(pad=bytes(16384 - len(changed(pad=bytes(1000))) + 1000)),
}
