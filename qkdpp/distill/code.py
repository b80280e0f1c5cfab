"""Quasi-cyclic LDPC codes of any length and rate, which both sides build alike.

The parity-check matrix is a grid of `lanes` × `lanes` squares, each empty or a rotated identity.
Only integers and SHAKE-128 enter, so no library's version can change a code.
"""

import hashlib
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpp.distill.bits import Bits, deal

ROWS = 128
_CHAIN_COLUMNS = 120


@dataclass(frozen=True)
class Profile:
    """The columns of degree 7 and of degree 24. Beside a chain of degree 2, the rest have 3."""

    middle_percent: int
    heavy_percent: int


class Edges(NamedTuple):
    """Check (row, lane) covers the bits (column, lane + shift) of the row's edges."""

    row_starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    shifts: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Code:
    length: int
    lanes: int
    width: int
    edges: Edges

    def to_grid(self, bits: Bits) -> Bits:
        """Neighbouring bits go to different columns, which spreads a burst."""
        return deal(bits, self.width, self.lanes)

    def from_grid(self, grid: Bits) -> Bits:
        return grid.T.ravel()[: self.length]


def _degrees(width: int, profile: Profile) -> list[int]:
    """Lightest first, since short cycles harm those columns most."""
    chain = min(_CHAIN_COLUMNS, width)
    heavy = min(width * profile.heavy_percent // 100, width - chain)
    middle = min(width * profile.middle_percent // 100, width - chain - heavy)
    light = [2] * chain + [3] * (width - chain - middle - heavy)
    return light + [7] * middle + [24] * heavy


@lru_cache(maxsize=2)
def build_code(length: int, lanes: int, profile: Profile) -> Code:
    """A code for `length` bits, with a syndrome of ROWS · `lanes` bits."""
    width = -(-length // lanes)
    stream = hashlib.shake_128(f"qkdpp code {width} {lanes}".encode()).digest(4 * width * ROWS)
    draws = np.frombuffer(stream, "<u4").reshape(width, ROWS).astype(np.int64)
    load = np.zeros(ROWS, np.int64)
    offsets = defaultdict[tuple[int, int], list[int]](list)
    edges = []
    for column, degree in enumerate(_degrees(width, profile)):
        rows = [column, column + 1]
        if degree > 2:
            emptiest = np.argsort((load << 32) + draws[column], kind="stable")
            rows = sorted(emptiest[:degree].tolist())
        load[rows] += 1
        placed: list[tuple[int, int]] = []
        for row in rows:
            # Two columns with the same offset between two rows would close a cycle of length 4.
            taken = {(at + each) % lanes for other, at in placed for each in offsets[other, row]}
            shift = int(draws[column, row]) % lanes
            while shift in taken and len(taken) < lanes:
                shift = (shift + 1) % lanes
            for other, at in placed:
                offsets[other, row].append(shift - at)
            placed.append((row, shift))
            edges.append((row, column, shift))
    _, columns, shifts = np.array(sorted(edges), np.int64).T.copy()
    return Code(length, lanes, width, Edges(np.append(0, np.cumsum(load)), columns, shifts))
