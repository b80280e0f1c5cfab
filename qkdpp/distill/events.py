"""Each side's record of a block, checked before any of it is announced.

Alice has `bit | basis << 1 | intensity << 2` for each pulse, and Bob has
`pulse_index << 2 | basis << 1 | bit` for each detection.
"""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpp.analysis.link import Device
from qkdpp.analysis.plausibility import is_off
from qkdpp.analysis.source import DecoySource
from qkdpp.decision import Party
from qkdpp.errors import InputError, SettingsError

Events = NDArray[np.integer[Any]]

_PART = 1 << 22


def load_events(path: str | PathLike[str]) -> Events:
    """Mapped into memory, not read."""
    try:
        with Path(path).open("rb") as file:
            if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
                raise InputError("it is not a NumPy .npy file. Write it with numpy.save")
        events: Events = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read: {error.strerror}") from None
    except InputError:
        raise
    except Exception as error:  # NumPy's header parser lets errors of many kinds through.
        raise InputError(
            f"the .npy file is damaged, cut short or not of numbers: {error}"
        ) from None
    return events


def checked_events(events: Events, party: Party, device: Device, pulses: int) -> Events:
    """Raise InputError unless `events` can be `party`'s. Returns them as a flat array."""
    if events.dtype.kind not in "iu":
        wanted = "uint8" if party == "alice" else "uint64"
        raise InputError(f"the events are of type {events.dtype}, but must be {wanted}")
    if sum(size > 1 for size in events.shape) > 1:
        raise InputError(f"the events have the shape {events.shape}, but must be a single row")
    events = np.asarray(events).reshape(-1)
    (_check_alice if party == "alice" else _check_bob)(events, device, pulses)
    return events


def _parts(events: Events) -> Iterator[tuple[int, Events]]:
    """Each overlaps the next by one event."""
    return ((start, events[start : start + _PART + 1]) for start in range(0, len(events), _PART))


def _check_alice(events: Events, device: Device, pulses: int) -> None:
    if len(events) != pulses:
        hint = " Are these Bob's?" if events.itemsize > 1 else ""
        raise InputError(
            f"there are {len(events):,} events, but Alice has one for each of {pulses:,} "
            f"pulses.{hint}"
        )
    limit = 4 * max(1, len(device.source.names))
    for start, part in _parts(events):
        if part.max() >= limit or part.min() < 0:
            at = start + int(np.argmax((part >= limit) | (part < 0)))
            raise InputError(f"event {at:,} is not from 0 to {limit - 1}, as this source's must be")
    if isinstance(device.source, DecoySource):
        # The daemon cannot see this, and misnumbered intensities would void the decoy bounds.
        sample = events[:: -(-pulses // _PART) | 1] >> 2
        for number, (name, _, probability) in enumerate(device.source.intensities):
            seen = int(np.count_nonzero(sample == number))
            if is_off(seen, len(sample), probability, device.tolerance):
                raise InputError(
                    f"{seen / len(sample):.4g} of the pulses have intensity {number}, but the "
                    f"device file gives {name!r} a probability of {probability:.4g}. "
                    "Intensities are numbered from the brightest"
                )


def _check_bob(events: Events, device: Device, pulses: int) -> None:
    for start, part in _parts(events):
        indices = part >> 2
        if (unordered := indices[1:] <= indices[:-1]).any():
            hint = " Are these Alice's?" if events.itemsize == 1 else ""
            raise InputError(
                f"event {start + int(np.argmax(unordered)) + 1:,} is not of a later pulse than the "
                f"one before it. Bob has at most one for a pulse, in ascending order.{hint}"
            )
    for end in (*events[:1], *events[-1:]):
        if not 0 <= (index := int(end) >> 2) < pulses:
            raise InputError(f"there is a detection of pulse {index:,}, in a block of {pulses:,}")
