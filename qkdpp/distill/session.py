"""One side of one block, from its events to its key."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.decision import Decision, Party
from qkdpp.distill import key_file
from qkdpp.distill.agreement import agree_on_decision, agree_on_terms
from qkdpp.distill.announcements import exchange
from qkdpp.distill.bits import ShowProgress, no_progress
from qkdpp.distill.channel import BlockName, Channel
from qkdpp.distill.events import Events, checked_events, load_events
from qkdpp.distill.extraction import extract_as_alice, extract_as_bob
from qkdpp.distill.ledger import Ledger
from qkdpp.distill.sifting import sift_as_alice, sift_as_bob
from qkdpp.errors import InputError, QkdppError
from qkdpp.wire.controller import Controller
from qkdpp.wire.frames import DEFAULT_DECISIONS, DEFAULT_REPORTS
from qkdpp.wire.report import checked_block, checked_party, checked_run

_STEPS = {"alice": (sift_as_alice, extract_as_alice), "bob": (sift_as_bob, extract_as_bob)}
_UNRELATED_QBER, _UNRELATED_SAMPLE = 0.4, 200


class UnrelatedEventsError(QkdppError):
    """Bob's bits have nothing to do with Alice's."""


@dataclass(frozen=True)
class Distilled:
    decision: Decision
    key: bytes | None = field(repr=False)
    """⌊key_bits/8⌋ bytes, or None for an aborted block."""


def distill(
    device: Device,
    party: Party,
    events: Events | str | PathLike[str],
    *,
    run: str,
    block: int,
    pulses: int,
    peer: str,
    key: bytes,
    ledger: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    reports: str = DEFAULT_REPORTS,
    decisions: str = DEFAULT_DECISIONS,
    timeout: float = 30.0,
    progress: ShowProgress = no_progress,
) -> Distilled:
    """Sift, report, correct, verify and hash one block, while the peer does the same.

    `events` is an array or a .npy file, and `key` is the link's. `ledger` is the file that records
    used events: always give the same one. Whatever can be checked without the events being spent
    is checked first. Every failure raises a QkdppError, and leaves no file at `out`.
    """
    name = BlockName(device.link, checked_run(run), checked_block(block))
    sift, extract = _STEPS[checked_party(party)]
    if out is not None:
        key_file.check_free(Path(out))
    progress("Checking the events", 0, None)
    file, own = _opened(events, party, device, pulses)
    used = Ledger(Path(ledger), party, own, file)
    used.check()
    with Controller(device, party, key=key, reports=reports, decisions=decisions) as controller:
        progress("Waiting for the peer", 0, None)
        with Channel(name, party, peer, key, timeout) as channel:
            agree_on_terms(channel, device, pulses)
            progress("Waiting for the daemon", 0, None)
            controller.wait_for_daemon(timeout)
            exchange(channel, "ready")
            used.claim(str(name))
            exchange(channel, "claimed")

            progress("Sifting", 0, None)
            sifted = sift(channel, device, own, pulses)
            progress("Waiting for the decision", 0, None)
            decision = controller.report(run, block, sifted.counts, timeout)
            decision = agree_on_decision(channel, decision)
            if decision.status != "key":
                _refuse_unrelated(sifted.counts)
                return Distilled(decision, None)

            bits = extract(channel, sifted, decision, progress)
            secret = np.packbits(bits).tobytes()[: decision.key_bits // 8]
            exchange(channel, "hashed")
            with nullcontext() if out is None else key_file.storing(Path(out), secret):
                exchange(channel, "stored")
    return Distilled(decision, secret)


def _opened(
    events: Events | str | PathLike[str], party: Party, device: Device, pulses: int
) -> tuple[Path | None, Events]:
    if isinstance(events, np.ndarray):
        return None, checked_events(events, party, device, pulses)
    try:
        return Path(events), checked_events(load_events(events), party, device, pulses)
    except InputError as error:
        raise InputError(f"{events}: {error}") from None


def _refuse_unrelated(counts: Counts) -> None:
    _, tested, errors, _ = counts.totals
    if tested >= _UNRELATED_SAMPLE and errors >= _UNRELATED_QBER * tested:
        raise UnrelatedEventsError(
            f"the two sides' events do not match: {errors / tested:.1%} of {tested:,} X bits "
            "differ, and the block was aborted. Are both files of the same block, with pulses "
            "counted from the same start? If so, Bob's detectors see only noise"
        )
