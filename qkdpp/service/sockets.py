"""The daemon's ZeroMQ sockets, set up around libzmq's ways of aborting or going deaf."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import zmq

from qkdpp.errors import QkdppError
from qkdpp.service.settings import Settings
from qkdpp.wire.frames import REPORT_PREFIX, Socket, open_socket

# libzmq cuts off a peer that sends more. It is above the body limit, so near misses get counted.
MAX_FRAME_BYTES = 128 * 1024
_QUEUED_REPORTS = 256
_QUEUED_DECISIONS = 20_000
_KEPT_FRAMES = 4
_MESSAGES_A_TURN = 200
_SECONDS_A_TURN = 0.05
_REOPEN_PAUSE = 0.1
_MONITOR_NUMBERS = itertools.count()

# Plain ints: arithmetic on pyzmq's enums would cost as much as sending.
_NOBLOCK, _SNDMORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


class _Inlet:
    """One SUB socket, and the monitor that tells when a peer has gone."""

    def __init__(self, context: zmq.Context[Any], endpoint: str, bind: bool) -> None:
        self.endpoint, self.bind = endpoint, bind
        self.reopen_at: float | None = None
        self.monitor: Socket = context.socket(zmq.PAIR)
        # A full monitor queue would block libzmq's I/O thread.
        self.monitor.set(zmq.RCVHWM, 0)
        options: dict[int, int | bytes] = {
            zmq.MAXMSGSIZE: MAX_FRAME_BYTES,
            zmq.RCVHWM: _QUEUED_REPORTS,
            zmq.SUBSCRIBE: REPORT_PREFIX,
        }
        self.socket = open_socket(
            context, zmq.SUB, endpoint, bind=bind, options=options, prepare=self._watch
        )

    def _watch(self, socket: Socket) -> None:
        address = f"inproc://monitor-{next(_MONITOR_NUMBERS)}"
        socket.monitor(address, zmq.EVENT_DISCONNECTED)
        self.monitor.connect(address)

    def messages(self, seconds: float) -> Iterator[list[bytes]]:
        """What has arrived, within limits that keep one socket from starving the others."""
        receive, until = self.socket.recv, time.monotonic() + seconds
        for _ in range(_MESSAGES_A_TURN):
            try:
                frame = receive(_NOBLOCK, copy=False)
            except zmq.Again:
                return
            frames = [frame.bytes]
            while frame.more:
                frame = receive(copy=False)
                if len(frames) < _KEPT_FRAMES:
                    frames.append(frame.bytes)
            yield frames
            if time.monotonic() > until:
                return

    def close(self) -> None:
        self.socket.disable_monitor()
        self.socket.close()
        self.monitor.close(linger=0)


class Sockets:
    """Reports in from every inlet, decisions out."""

    def __init__(self, settings: Settings) -> None:
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._inlets: list[_Inlet] = []
        self.disconnects = 0
        try:
            self._open(settings.reports, bind=True)
            for endpoint in dict.fromkeys(settings.connect):
                self._open(endpoint, bind=False)
            # Subscribers send only topics. The linger lets the last decisions leave at a stop.
            options: dict[int, int | bytes] = {
                zmq.MAXMSGSIZE: 1024,
                zmq.SNDHWM: _QUEUED_DECISIONS,
                zmq.LINGER: 200,
            }
            self._outlet = open_socket(
                self._context, zmq.PUB, settings.decisions, bind=True, options=options
            )
        except QkdppError:
            self._context.destroy(linger=0)
            raise
        self.reports_endpoint = self._inlets[0].socket.get_string(zmq.LAST_ENDPOINT)
        self.decisions_endpoint = self._outlet.get_string(zmq.LAST_ENDPOINT)

    def _open(self, endpoint: str, bind: bool) -> None:
        inlet = _Inlet(self._context, endpoint, bind)
        self._inlets.append(inlet)
        self._poller.register(inlet.socket, zmq.POLLIN)
        self._poller.register(inlet.monitor, zmq.POLLIN)

    def receive(self, timeout_ms: int) -> Iterator[list[bytes]]:
        """One turn's messages, waiting up to `timeout_ms` for the first."""
        ready = dict(self._poller.poll(timeout_ms))
        for inlet in self._inlets:
            if inlet.monitor in ready:
                while inlet.monitor.poll(0):
                    inlet.monitor.recv_multipart()
                    self.disconnects += 1
                if not inlet.bind and inlet.reopen_at is None:
                    inlet.reopen_at = time.monotonic() + _REOPEN_PAUSE
            if inlet.socket in ready:
                yield from inlet.messages(_SECONDS_A_TURN / len(ready))

    def reopen_deaf_inlets(self, now: float) -> None:
        """A SUB that connects never reconnects after an oversized frame, so make a new one.

        `disconnect` and `connect` on the old one abort the process if messages are queued.
        """
        for inlet in self._inlets.copy():
            if inlet.reopen_at is not None and inlet.reopen_at <= now and not inlet.socket.poll(0):
                try:
                    self._open(inlet.endpoint, bind=False)
                except (QkdppError, zmq.ZMQError):
                    continue  # Out of file descriptors: the next tick tries again.
                self._poller.unregister(inlet.socket)
                self._poller.unregister(inlet.monitor)
                self._inlets.remove(inlet)
                inlet.close()

    def publish(self, frames: list[bytes]) -> None:
        send = self._outlet.send
        for frame in frames[:-1]:
            send(frame, _SNDMORE)
        send(frames[-1])

    def close(self) -> None:
        for inlet in self._inlets:
            inlet.close()
        self._outlet.close()
        self._context.term()
