"""A real `qkdpp serve` process on free loopback ports."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from qkdpp.errors import QkdppError

_START_SECONDS = 60
_ANY_PORT = ("--reports", "tcp://127.0.0.1:*", "--decisions", "tcp://127.0.0.1:*")


@dataclass(frozen=True)
class LocalDaemon:
    process: subprocess.Popen[bytes]
    reports: str
    decisions: str
    metrics: str


def await_listening(process: subprocess.Popen[bytes], log: Path) -> LocalDaemon:
    """Wait for the daemon to log the ports that it was given."""
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        for line in log.read_text().splitlines(keepends=True):
            if '"event": "listening"' in line and line.endswith("\n"):
                event = json.loads(line)
                return LocalDaemon(process, event["reports"], event["decisions"], event["metrics"])
        time.sleep(0.01)
    raise QkdppError(f"the daemon did not start: {log.read_text()}")


def serve_command(*arguments: object) -> list[str]:
    """Ports among `arguments` win over the free ones."""
    command = [sys.executable, "-m", "qkdpp", "serve", *_ANY_PORT, "--metrics", "127.0.0.1:0"]
    return [*command, *map(str, arguments)]


@contextmanager
def local_daemon(log: Path, *arguments: object) -> Iterator[LocalDaemon]:
    with log.open("wb") as log_file:
        process = subprocess.Popen(serve_command(*arguments), stderr=log_file)
    try:
        yield await_listening(process, log)
    finally:
        process.terminate()
        process.wait()
