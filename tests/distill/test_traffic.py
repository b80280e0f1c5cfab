"""What an eavesdropper on the peers' channel sees, and what she can do to it."""

import os
import threading
from collections import defaultdict

import numpy as np
import pytest
import zmq

from qkdpp.distill import PeerError
from tests.support.peers import Link, relay, step_of

DECOY = {"means": (0.5, 0.15, 0.0), "probabilities": (0.7, 0.25, 0.05), "bias": 0.7}
DECOY |= {"pulses": 4_000_000, "loss_db": 0, "misalignment": 0.005}


def recorded(link, **both):
    """Alice's result, and all that each side sent, by step."""
    with relay(link.peer) as (through, traffic):
        alice, bob = link.run(bob={"peer": through}, **both)
    assert alice.key == bob.key
    assert alice.key
    sent = {"alice": defaultdict(bytes), "bob": defaultdict(bytes)}
    for sender, frames in traffic:
        sent[sender][step_of(frames)] += frames[1]
    return alice, sent


def bits(data, count):
    assert len(data) == (count + 7) // 8
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count).astype(bool)


def test_the_traffic_is_the_protocols_announcements_and_nothing_else(lab):
    link = Link(lab, **DECOY)
    result, sent = recorded(link)
    alice, bob, decision = sent["alice"], sent["bob"], result.decision
    seen = link.events["bob"]
    mine = link.events["alice"][seen >> 2]
    keep, sifted = bits(alice["keep"], len(seen)), bits(bob["sifted"], len(seen))
    matches = (mine & 2) == (seen & 2)

    assert keep.mean() == pytest.approx(0.7, abs=0.005)
    assert alice["settings"] == (mine[keep] >> 1).tobytes()
    assert np.array_equal(sifted[keep], matches[keep])
    for hidden in (matches, ~matches, seen & 2 == 0, mine >> 2 == 1):
        assert sifted[~keep & hidden].mean() == pytest.approx(0.7**2 + 0.3**2, abs=0.02)
    tested = keep & matches & (mine & 2 > 0)
    assert np.array_equal(bits(alice["x-bits"], tested.sum()), mine[tested] & 1)
    assert np.array_equal(bits(bob["x-bits"], tested.sum()), seen[tested] & 1)

    assert decision.counts["sifted"] == sifted.sum()
    assert decision.sifted_key_bits == np.sum(keep & matches & ~tested)
    assert 8 * len(alice["syndrome"]) == decision.ec_bits == decision.counts["ec_bits"]
    assert len(alice["verification-hash"]) == (decision.tag_bits + 7) // 8
    order = ["hello", "terms", "ready", "claimed", "keep", "settings", "x-bits", "decision"]
    order += ["syndrome", "verification-seed", "verification-hash", "amplification-seed"]
    assert [step for step in alice if step != "alive"] == [*order, "hashed", "stored"]
    assert alice["alive"] == bob["alive"] == bob["corrected"] == b""


def test_the_traffic_is_the_same_whatever_the_trashed_rounds_were(lab, monkeypatch):
    link, streams = Link(lab, **DECOY), threading.local()

    def repeatable(size):
        if not hasattr(streams, "random"):
            streams.random = np.random.default_rng(1)
        return streams.random.bytes(size)

    monkeypatch.setattr(os, "urandom", repeatable)
    _, first = recorded(link, out=None)
    trashed = ~bits(first["alice"]["keep"], len(link.events["bob"]))
    pulses = link.events["bob"][trashed] >> 2
    link.events["alice"][pulses] = np.roll(link.events["alice"][pulses], 1)
    link.events["bob"][trashed] ^= 3
    _, second = recorded(link, out=None, block=2)
    for party in ("alice", "bob"):
        steps = first[party].keys() - {"hello", "decision"}
        assert [step for step in steps if first[party][step] != second[party][step]] == []


def flipped(frames, at):
    return [
        frame[:-1] + bytes([frame[-1] ^ 1]) if n == at else frame for n, frame in enumerate(frames)
    ]


MEDDLING = {
    "altered payload": (lambda who, frames: [(who, flipped(frames, 1))], "wrong tag"),
    "altered header": (lambda who, frames: [(who, flipped(frames, 0))], "wrong tag"),
    "no tag": (lambda who, frames: [(who, frames[:2])], "wrong tag"),
    "replayed": (lambda who, frames: [(who, frames)] * 2, "replayed"),
    "reflected": (lambda who, frames: [("alice" if who == "bob" else "bob", frames)], "reflected"),
    "dropped": (lambda who, frames: [], "lost"),
}


@pytest.mark.parametrize("step", ["x-bits", "syndrome"])
@pytest.mark.parametrize("how", MEDDLING)
def test_meddling_stops_both_sides(lab, how, step):
    link, (change, words) = Link(lab), MEDDLING[how]

    def meddle(sender, frames):
        return change(sender, frames) if step_of(frames) == step else [(sender, frames)]

    with relay(link.peer, meddle) as (through, _):
        errors = link.run(bob={"peer": through})
    assert all(isinstance(error, PeerError) for error in errors)
    assert any(words in str(error) for error in errors)
    assert link.written() == []


def test_a_recording_of_bob_cannot_make_alice_announce(lab):
    link = Link(lab)
    with relay(link.peer) as (through, traffic):
        link.run(bob={"peer": through}, out=None)
    impostor = lab.socket(zmq.DEALER)
    impostor.connect(link.peer)
    for frames in (frames for sender, frames in traffic if sender == "bob"):
        impostor.send_multipart(frames)
    with pytest.raises(PeerError, match="replayed"):
        link.side("alice", events=link.events["alice"][::-1])
    steps = set()
    while impostor.poll(200):
        steps.add(step_of(impostor.recv_multipart()))
    assert "hello" in steps
    assert steps <= {"hello", "terms", "alive", "stop"}


def test_a_stray_connection_does_not_disturb_them(lab):
    link, stray = Link(lab), lab.socket(zmq.DEALER)
    stray.connect(link.peer)
    for frames in ([b""], [b"a", b"b", b"c"], [b"qkdpp-distill/1 " + b"[" * 9999, b"", b""]):
        stray.send_multipart(frames)
    alice, bob = link.run()
    assert alice.key == bob.key
    assert alice.key
