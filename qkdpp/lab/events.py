"""A simulated block pulse by pulse, as the event files that `distill` reads."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from qkdpp.analysis.link import Device
from qkdpp.errors import SettingsError
from qkdpp.lab.channel import responses

_PULSES_AT_ONCE = 1 << 18
_NAMES = ("alice.npy", "bob.npy")


def draw_events(
    device: Device, pulses: int, loss_db: float, random: np.random.Generator
) -> tuple[NDArray[np.uint8], NDArray[np.uint64]]:
    """Alice's and Bob's."""
    probabilities, detection, error_rate = np.array(responses(device, loss_db)).T
    intensity, draws = np.zeros(pulses, np.uint8), random.random(pulses)
    for edge in np.cumsum(probabilities)[:-1]:
        intensity += draws >= edge
    basis = (random.random(pulses) >= device.alice_z_probability).view(np.uint8)
    bit = random.integers(2, size=pulses, dtype=np.uint8)

    at = np.flatnonzero(random.random(pulses) < detection[intensity])
    bob_basis = random.random(len(at)) >= device.bob_z_probability
    flipped = random.random(len(at)) < np.where(
        bob_basis == basis[at], error_rate[intensity[at]], 0.5
    )
    alice, bob = bit + 2 * basis + 4 * intensity, at << 2 | bob_basis << 1 | bit[at] ^ flipped
    return alice.astype(np.uint8), bob.astype(np.uint64)


def _write_header(file: BinaryIO, kind: str, length: int) -> None:
    """NumPy leaves room in it for the length to grow."""
    file.seek(0)
    header = {"descr": np.dtype(kind).str, "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(file, header)


def write_events(
    folder: Path,
    device: Device,
    pulses: int,
    loss_db: float,
    seed: int | None,
    progress: Callable[[int], None] = lambda done: None,
) -> int:
    """Write alice.npy and bob.npy, in constant memory. Returns the number of detections."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in _NAMES:
        if os.path.lexists(folder / name):
            raise SettingsError(f"{folder / name} exists already. Remove it, or name a new folder")
    size = pulses * (1 + 8 * sum(p * detection for p, detection, _ in responses(device, loss_db)))
    if size > (free := shutil.disk_usage(folder).free):
        raise SettingsError(f"the events need {size:.2g} bytes, but {folder} has {free:.2g} free")
    # Blocks that differ in anything must not begin alike, or they would count as used.
    block = [pulses, int(device.sha256, 16), *float(loss_db).as_integer_ratio()]
    random, detections = np.random.default_rng(None if seed is None else [seed, *block]), 0
    with tempfile.TemporaryDirectory(dir=folder, prefix=".qkdpp-") as drafts:
        alice_path, bob_path = (Path(drafts) / name for name in _NAMES)
        with alice_path.open("wb") as alice, bob_path.open("wb") as bob:
            _write_header(alice, "u1", pulses)
            _write_header(bob, "u8", 0)
            for start in range(0, pulses, _PULSES_AT_ONCE):
                progress(start)
                sent, seen = draw_events(
                    device, min(_PULSES_AT_ONCE, pulses - start), loss_db, random
                )
                alice.write(sent.tobytes())
                bob.write((seen + np.uint64(start << 2)).tobytes())
                detections += len(seen)
            _write_header(bob, "u8", detections)
        for path in (alice_path, bob_path):
            path.chmod(0o600)
            path.rename(folder / path.name)
    return detections
