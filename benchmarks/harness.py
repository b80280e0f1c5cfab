"""Measuring, and holding results against their targets."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import qkdpp

EXAMPLE_DEVICE = Path(qkdpp.__file__).with_name("demo") / "link.toml"
QKDPP = (sys.executable, "-m", "qkdpp")


class Scoreboard:
    def __init__(self) -> None:
        self.missed: list[str] = []

    def record(
        self, name: str, value: float, how: str, least: float = 0, most: float = float("inf")
    ) -> None:
        met = least <= value <= most
        target = f">= {least:.3g}" if least else f"<= {most:.5g}"
        print(
            f"  {'ok  ' if met else 'MISS'} {name}: {value:.4g} (target {target}); {how}",
            flush=True,
        )
        if not met:
            self.missed.append(name)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def status_megabytes(pid: int, field: str) -> float:
    """A memory figure from /proc, or 0 once the process has gone."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return 0.0
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if field in line), 0.0)


def run_watched(commands: list[list[object]], field: str = "VmHWM") -> tuple[float, list[float]]:
    """Run `commands` side by side: the time until all have ended, and each one's peak `field`."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    processes = [subprocess.Popen(list(map(str, command)), **quiet) for command in commands]
    peaks = [0.0] * len(processes)
    while any([process.poll() is None for process in processes]):  # noqa: C419 - polls every one
        now = [status_megabytes(process.pid, field) for process in processes]
        peaks = list(map(max, peaks, now))
        time.sleep(0.01)
    for process in processes:
        if process.returncode:
            raise RuntimeError(process.communicate()[1].decode())
    return time.perf_counter() - start, peaks
