"""Both sides of `distill` around a real daemon, and a relay that stands between them."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import zmq

from qkdpp import load_device
from qkdpp.distill import distill
from qkdpp.lab.events import draw_events
from tests.support.daemon import KEY, free_port
from tests.support.devices import device_text

PULSES = 400_000
SINGLE_PHOTON = {"means": None, "analysis": "tight", "keep": 0.7, "misalignment": 0.015}


def endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def side_by_side(*calls):
    """Each call's result, or its exception."""
    with ThreadPoolExecutor() as pool:
        futures = [pool.submit(call) for call in calls]
        return [future.exception() or future.result() for future in futures]


class Link:
    def __init__(self, lab, *serve, pulses=PULSES, loss_db=3, **settings):
        lab.device.write_text(device_text(**SINGLE_PHOTON | settings))
        lab.add_key("lab")
        self.folder, self.device, self.daemon = (
            lab.folder,
            load_device(lab.device),
            lab.serve(*serve),
        )
        drawn = draw_events(self.device, pulses, loss_db, np.random.default_rng(1))
        self.events, self.pulses = dict(zip(("alice", "bob"), drawn, strict=True)), pulses
        self.peer = endpoint()

    def side(self, party, **changes):
        arguments = {
            "device": self.device,
            "events": self.events[party],
            "run": "r",
            "block": 1,
            "pulses": self.pulses,
            "peer": self.peer,
            "key": KEY,
            "ledger": self.folder / f"{party}.sqlite3",
            "out": self.folder / f"{party}.key",
            "reports": self.daemon.reports,
            "decisions": self.daemon.decisions,
            "timeout": 20,
        }
        return distill(party=party, **arguments | changes)

    def run(self, alice=(), bob=(), **both):
        return side_by_side(
            lambda: self.side("alice", **both | dict(alice)),
            lambda: self.side("bob", **both | dict(bob)),
        )

    def written(self):
        return sorted(path.name for path in (*self.folder.glob("*.key"), *self.folder.glob(".q*")))


def step_of(frames):
    return json.loads(frames[0].partition(b" ")[2])[-1]


@contextmanager
def relay(alice_endpoint, meddle=lambda sender, frames: [(sender, frames)]):
    """Yields Bob's endpoint and the traffic. `meddle` says what goes on, and as if from whom."""
    context, traffic, done = zmq.Context(), [], threading.Event()
    sockets = {party: context.socket(zmq.DEALER) for party in ("alice", "bob")}
    sockets["alice"].connect(alice_endpoint)
    sockets["bob"].bind(bob_endpoint := endpoint())

    def forward():
        while not done.is_set():
            for sender, socket in sockets.items():
                while socket.poll(2):
                    traffic.append((sender, frames := socket.recv_multipart()))
                    for source, passed in meddle(sender, frames):
                        target = sockets["bob" if source == "alice" else "alice"]
                        if target.poll(100, zmq.POLLOUT):
                            target.send_multipart(passed)

    thread = threading.Thread(target=forward)
    thread.start()
    try:
        yield bob_endpoint, traffic
    finally:
        done.set()
        thread.join()
        context.destroy(linger=0)
