"""Toeplitz hashing, a two-universal family, for verification and privacy amplification."""

from itertools import product

import numpy as np
from scipy import fft

from qkdpp.distill.bits import Bits, ShowProgress, no_progress
from qkdpp.errors import QkdppError

_TILE = 1 << 23
"""The most rows and columns of the matrix in one transform, which bounds the memory."""
_FEW_ROWS = 128
_MOST_ROUNDING = 0.01


class RoundingError(QkdppError):
    """A transform was not exact enough for its result to be trusted."""


def seed_length(input_bits: int, output_bits: int) -> int:
    return input_bits + output_bits - 1


def toeplitz_hash(
    bits: Bits, seed: Bits, length: int, progress: ShowProgress = no_progress
) -> Bits:
    """T · `bits` modulo 2, where T has `length` rows and T[i, j] = seed[i − j + len(bits) − 1]."""
    size = len(bits)
    if min(size, length) < 1 or len(seed) != seed_length(size, length):
        raise ValueError(f"{len(seed)} seed bits cannot hash {size} bits to {length}")
    if length <= _FEW_ROWS:
        backwards = bits[::-1].copy()
        sums = [np.count_nonzero(seed[row : row + size] & backwards) for row in range(length)]
        return (np.array(sums) & 1).astype(np.uint8)
    result = np.zeros(length, np.uint8)
    tiles = list(product(range(0, length, _TILE), range(0, size, _TILE)))
    for done, (row, column) in enumerate(tiles):
        progress("Hashing", done, len(tiles))
        part, rows = bits[column : column + _TILE], result[row : row + _TILE]
        first = row + size - column - len(part)
        rows ^= _tile_product(part, seed[first : first + seed_length(len(part), len(rows))])
    return result


def _tile_product(bits: Bits, seed: Bits) -> Bits:
    # A cyclic convolution as long as the seed wraps around only into sums that are not needed.
    size = fft.next_fast_len(len(seed), real=True)
    spectrum = fft.rfft(seed.astype(np.float64), size)
    spectrum *= fft.rfft(bits.astype(np.float64), size)
    sums = fft.irfft(spectrum, size, overwrite_x=True)[len(bits) - 1 : len(seed)]
    whole = np.rint(sums)
    if not np.max(abs(sums - whole)) < _MOST_ROUNDING:
        raise RoundingError("the FFT's sums are not whole numbers. Check this machine's memory")
    return (whole.astype(np.int64) & 1).astype(np.uint8)
