"""Both sides of `qkdpp distill` on a block of 1e9 pulses, against one a tenth its size."""

import json
import subprocess
from pathlib import Path

from benchmarks.harness import QKDPP, Scoreboard, run_watched
from qkdpp import load_device
from qkdpp.demo.keys import DEVICE, distill_commands
from qkdpp.demo.local_daemon import local_daemon
from qkdpp.lab.events import write_events
from qkdpp.wire.keys import create_key

_LOSS_DB = 11.2
"""Leaves a hundredth of the pulses as sifted key bits."""


def run(folder: Path, board: Scoreboard) -> None:
    device, state, results = load_device(DEVICE), folder / "state", []
    create_key(folder, device.link)
    with local_daemon(
        folder / "log", "--device", DEVICE, "--state", state, "--keys", folder
    ) as daemon:
        # The first block compiles the decoder, which would flatter the ratio.
        for block, pulses in enumerate((10**8, 10**8, 10**9)):
            events = folder / str(block)
            write_events(events, device, pulses, _LOSS_DB, seed=block)
            commands = distill_commands(daemon, DEVICE, folder, events, block, pulses)
            results.append(run_watched(commands, "RssAnon"))
            if (events / "alice.key").read_bytes() != (events / "bob.key").read_bytes():
                raise RuntimeError("the keys differ")
    exported = subprocess.check_output([*QKDPP, "export", "--state", state])
    sifted = json.loads(exported.splitlines()[-1])["sifted_key_bits"]
    _, (tenth, _), (whole, peaks) = results
    board.record("sifted bits", sifted, "from 1e9 pulses", least=10**7)
    for party, peak in zip(("Alice", "Bob"), peaks, strict=True):
        board.record(f"{party}'s memory, MB", peak, "apart from mapped files", most=2000)
    board.record(
        "time over a tenth's", whole / tenth, f"{whole:.1f} against {tenth:.1f} s", most=15
    )
