import time

import numpy as np
import pytest
import zmq

from qkdpp import DecisionTimeoutError, QkdppError, SettingsError, load_device
from qkdpp.distill import (
    EventsUsedError,
    PeerError,
    UnrelatedEventsError,
    VerificationError,
    extraction,
)
from qkdpp.distill.correction import correct
from qkdpp.errors import InputError
from tests.support.devices import NONE, device_text, make_device
from tests.support.peers import PULSES, SINGLE_PHOTON, Link, endpoint, relay, side_by_side


def assert_key(link, **arguments):
    alice, bob = link.run(**arguments)
    assert alice == bob
    assert len(alice.key) == alice.decision.key_bits // 8 > 0
    return alice


def assert_both_fail(link, kind, words, **arguments):
    for error in link.run(**arguments):
        assert isinstance(error, kind)
        assert words in str(error)
    assert link.written() == []


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "analysis": "published",
            "pulses": 8_000_000,
            "keep": 0.4,
            "loss_db": 0,
            "misalignment": 0.002,
        },
        {"keep": 1.0, "correlations": NONE, "bias": 0.8},
        {"misalignment": 0.0},
    ],
)
def test_both_sides_get_the_same_key(lab, settings):
    result = assert_key(Link(lab, **settings))
    assert (lab.folder / "bob.key").read_bytes() == result.key
    assert np.unpackbits(np.frombuffer(result.key, np.uint8)).mean() == pytest.approx(0.5, abs=0.03)
    assert "key=" not in repr(result)


def test_a_failed_check_before_the_first_announcement_spends_no_events(lab):
    link = Link(lab)
    assert_both_fail(link, PeerError, "the same key?", bob={"key": bytes(32)})
    assert_both_fail(link, PeerError, "block 2", bob={"block": 2})
    assert_both_fail(link, PeerError, "differ in pulses", bob={"pulses": PULSES + 1})
    other = make_device(**SINGLE_PHOTON | {"keep": 0.8})
    assert_both_fail(link, PeerError, "differ in keep_probability", bob={"device": other})
    assert_both_fail(link, DecisionTimeoutError, "no daemon", reports=endpoint(), timeout=2)
    for party in ("alice", "bob"):
        with pytest.raises(PeerError, match="did not come"):
            link.side(party, timeout=0.3)
    assert_key(link)


def test_events_are_refused_a_second_time_before_anything_is_sent(lab):
    link = Link(lab)
    for party, events in link.events.items():
        np.save(lab.folder / f"{party}.npy", events)
    files = {party: {"events": lab.folder / f"{party}.npy"} for party in link.events}
    assert_key(link, out=None, **files)
    cut = {
        "alice": {"events": link.events["alice"][:-999]},
        "bob": {"events": link.events["bob"][:-999]},
    }
    for again in ({}, {"pulses": PULSES - 999, **cut}, {"ledger": lab.folder / "new", **files}):
        with relay(link.peer) as (through, traffic):
            bob = again.get("bob", {}) | {"peer": through}
            assert_both_fail(link, EventsUsedError, "block 1", run="s", **again | {"bob": bob})
        assert traffic == []


def test_of_two_sessions_at_once_only_one_may_use_the_events(lab):
    link = Link(lab)
    sessions = side_by_side(
        *(lambda n=n: link.run(block=n, peer=endpoint(), out=None) for n in (1, 2))
    )
    failed = [error for sides in sessions for error in sides if isinstance(error, QkdppError)]
    assert len(failed) >= 2
    assert all("already used" in str(error) for error in failed)


def test_more_errors_in_z_than_in_x_fail_verification(lab):
    link = Link(lab)
    bob = link.events["bob"]
    bob[(bob & 2 == 0) & (np.arange(len(bob)) % 20 == 0)] ^= 1
    assert_both_fail(link, VerificationError, "error_correction.qber")


def test_one_wrong_bit_fails_verification(lab, monkeypatch):
    def nearly_correct(*arguments):
        guess = correct(*arguments)
        guess[-1] ^= 1
        return guess

    monkeypatch.setattr(extraction, "correct", nearly_correct)
    assert_both_fail(Link(lab), VerificationError, "verification failed")


def test_a_step_may_take_longer_than_the_timeout(lab, monkeypatch):
    monkeypatch.setattr(extraction, "correct", lambda *each: time.sleep(5) or correct(*each))
    assert_key(Link(lab), timeout=3)


@pytest.mark.parametrize("settings", [{"misalignment": 0.15}, {"loss_db": 200, "pulses": 1000}])
def test_an_aborted_block_is_a_result_without_a_key(lab, settings):
    link = Link(lab, **settings)
    assert [(each.decision.status, each.key) for each in link.run()] == [("abort", None)] * 2
    assert link.written() == []


def test_events_of_different_blocks_are_named(lab):
    link = Link(lab)
    shifted = {"events": np.roll(link.events["alice"], 1)}
    assert_both_fail(link, UnrelatedEventsError, "do not match", alice=shifted)


@pytest.mark.parametrize(("coin", "status"), [(1e-4, "key"), (0.1, "abort")])
def test_with_a_daemon_at_each_site_the_stricter_answer_holds(lab, coin, status):
    link = Link(lab, "--parties", "alice")
    lab.device, lab.state = lab.folder / "bob.toml", lab.folder / "bob-state"
    stricter = {"correlations": {"model": "coin", "coin": coin, "length": 1}, "eps_sec": 1e-12}
    lab.device.write_text(device_text(**SINGLE_PHOTON | stricter))
    own = lab.serve("--parties", "bob")
    alice, bob = link.run(
        bob={"device": load_device(lab.device), "reports": own.reports, "decisions": own.decisions}
    )
    assert (alice.decision.status, alice.key) == (status, bob.key)
    allowed = [each.metric("qkdpp_key_bits_total") for each in (own, link.daemon)]
    assert alice.decision.key_bits == bob.decision.key_bits == allowed[0] < allowed[1]


def test_a_key_file_is_never_overwritten(lab):
    link, path = Link(lab), lab.folder / "alice.key"

    def take_the_name(step, done, total):
        if step == "Hashing":
            path.write_text("older")

    alice, _ = link.run(alice={"progress": take_the_name})
    assert "File exists" in str(alice)
    with pytest.raises(SettingsError, match="never overwritten"):
        link.side("alice")
    assert path.read_text() == "older"


def test_if_one_side_cannot_store_its_key_neither_does(lab):
    link, folder = Link(lab), lab.folder / "gone"
    folder.mkdir()
    bob = {"out": folder / "key", "progress": lambda step, *_: step == "Hashing" and folder.rmdir()}
    assert_both_fail(link, QkdppError, "could not be written", bob=bob)


@pytest.mark.parametrize(
    ("party", "change", "words"),
    [
        ("alice", lambda alice, bob: bob, "Are these Bob's?"),
        ("bob", lambda alice, bob: alice, "Are these Alice's?"),
        ("alice", lambda alice, bob: alice[1:], "399,999 events"),
        ("alice", lambda alice, bob: alice | 12, "not from 0 to 11"),
        ("alice", lambda alice, bob: alice & 3 | 8 - (alice & 12), "numbered from the brightest"),
        ("alice", lambda alice, bob: alice.reshape(-1, 2), "single row"),
        ("bob", lambda alice, bob: bob.astype(float), "float64"),
        ("bob", lambda alice, bob: np.append(bob, bob[-1] ^ 1), "ascending"),
        ("bob", lambda alice, bob: bob + 4 * PULSES, "in a block of 400,000"),
    ],
)
def test_wrong_events_are_named_at_once(lab, party, change, words):
    link = Link(lab, means=(0.5, 0.1, 0.0))
    with pytest.raises(InputError, match=words):
        link.side(party, events=change(*link.events.values()))


def test_events_as_other_programs_save_them_give_a_key(lab):
    link, files = Link(lab), {}
    for party, kind, shape in (("alice", np.int64, (-1, 1)), ("bob", ">u8", (1, -1))):
        files[party] = {"events": lab.folder / f"{party}.npy"}
        np.save(
            files[party]["events"],
            np.asfortranarray(link.events[party].astype(kind).reshape(shape)),
        )
    assert_key(link, **files)


def test_blocks_without_a_detection_are_not_taken_for_each_other(lab):
    link, path = Link(lab), lab.folder / "dark.npy"
    np.save(path, np.zeros(0, np.uint64))
    for block in (1, 2):
        alice = {"events": np.roll(link.events["alice"], block)}
        results = link.run(alice=alice, bob={"events": path}, block=block)
        assert [each.decision.reason for each in results] == ["too_few_detections"] * 2


def test_bob_may_start_while_the_alice_of_another_block_holds_the_port(lab):
    link, other = Link(lab), lab.socket(zmq.ROUTER)
    other.bind(link.peer)

    def late_alice():
        other.recv_multipart()
        other.close(linger=0)
        time.sleep(0.5)
        return link.side("alice")

    alice, bob = side_by_side(late_alice, lambda: link.side("bob"))
    assert alice.key == bob.key
