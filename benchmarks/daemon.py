"""The daemon's rate and round trip, against the bare loop."""

import subprocess
import sys
from pathlib import Path
from statistics import median

from benchmarks.harness import Scoreboard
from benchmarks.load import Load
from qkdpp.demo.local_daemon import await_listening, local_daemon


def run(folder: Path, board: Scoreboard) -> None:
    load = Load(folder, links=1)
    command = [sys.executable, "-m", "benchmarks.bare_loop", folder / "bare.sqlite3", load.keys]
    with (folder / "bare.log").open("wb") as log:
        process = subprocess.Popen(command, stderr=log)
    try:
        bare = await_listening(process, folder / "bare.log")
        with local_daemon(folder / "log", *load.arguments(folder / "state")) as daemon:

            def measure(blocks: int, in_flight: int) -> list[float]:
                rounds = [
                    [load.seconds_a_block(server, blocks, in_flight) for server in (daemon, bare)]
                    for _ in range(5)
                ]
                return [median(times) for times in zip(*rounds, strict=True)]

            ours, theirs = measure(20_000, 200)
            how = f"{1 / ours:,.0f} against {1 / theirs:,.0f} blocks/s"
            board.record("rate with 200 in flight", theirs / ours, how, least=1 / 3)
            ours, theirs = measure(1_000, 1)
            how = f"{ours * 1e3:.2f} against {theirs * 1e3:.2f} ms"
            board.record("round trip with 1 in flight", ours / theirs, how, most=3)
    finally:
        process.kill()
        process.wait()
