"""100 links on a journal of a million decisions, against the same on an empty one."""

import time
from pathlib import Path
from statistics import median

from benchmarks.harness import QKDPP, Scoreboard, run_watched, status_megabytes
from benchmarks.load import Load
from qkdpp.demo.local_daemon import local_daemon

DECISIONS = 1_000_000


def _trial(load: Load, state: Path) -> tuple[float, float, float]:
    start = time.perf_counter()
    with local_daemon(state.with_suffix(".log"), *load.arguments(state)) as daemon:
        started = time.perf_counter() - start
        pace = load.seconds_a_block(daemon, 30_000, 200)
        return started, 1 / pace, status_megabytes(daemon.process.pid, "VmHWM")


def run(folder: Path, board: Scoreboard) -> None:
    load, full = Load(folder, links=100), folder / "full"
    with local_daemon(folder / "log", *load.arguments(full)) as daemon:
        for _ in range(10):
            load.seconds_a_block(daemon, DECISIONS // 10, 200)
        filling = status_megabytes(daemon.process.pid, "VmHWM")
    size = (full / "journal.sqlite3").stat().st_size
    print(f"       the journal grew by {size / DECISIONS:.0f} bytes a block")

    trials = [(*_trial(load, full), *_trial(load, folder / f"empty{n}")) for n in range(5)]
    start, rate, memory, empty_start, empty_rate, _ = map(median, zip(*trials, strict=True))
    board.record("rate", rate / empty_rate, f"{rate:,.0f} against {empty_rate:,.0f}/s", least=0.8)
    board.record("start", start / empty_start, f"{start:.2f} against {empty_start:.2f} s", most=2)
    board.record("resident MB", max(filling, memory), "the peak, filling included", most=150)
    for command in ("export", "audit"):
        _, (small,) = run_watched([[*QKDPP, command, "--state", folder / "empty0"]])
        took, (large,) = run_watched([[*QKDPP, command, "--state", full]])
        how = f"{large:.0f} MB in {took:.0f} s, against {small:.0f} MB for 30,000 decisions"
        board.record(f"{command}'s memory", large / small, how, most=1.1)
