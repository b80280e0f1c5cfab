"""Two simulated controllers, which report the same counts to a real daemon."""

import secrets
import threading
from contextlib import suppress

from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.decision import Decision
from qkdpp.errors import QkdppError
from qkdpp.wire.controller import Controller


def simulated_run() -> str:
    """A new run's name, which marks its blocks as simulated in the journal."""
    return f"simulated-{secrets.token_hex(6)}"


class ControllerPair:
    def __init__(self, device: Device, key: bytes | None, reports: str, decisions: str) -> None:
        self._alice = Controller(device, "alice", key=key, reports=reports, decisions=decisions)
        self._bob = Controller(device, "bob", key=key, reports=reports, decisions=decisions)
        self._bob_reporting: threading.Thread | None = None

    def report(self, run: str, block: int, counts: Counts, timeout: float) -> Decision:
        """Alice's answer. Whatever stops Bob keeps her from getting one too."""

        def report_as_bob() -> None:
            with suppress(QkdppError):
                self._bob.report(run, block, counts, timeout)

        self._bob_reporting = threading.Thread(target=report_as_bob, daemon=True)
        self._bob_reporting.start()
        decision = self._alice.report(run, block, counts, timeout)
        self._bob_reporting.join()
        return decision

    def close(self) -> None:
        self._alice.close()
        # A socket must not be closed under the thread that is still using it.
        if self._bob_reporting is None or not self._bob_reporting.is_alive():
            self._bob.close()
