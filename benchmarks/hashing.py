"""Toeplitz hashing against `randextract`, on the same bits and seed."""

from pathlib import Path

import numpy as np
from galois import GF2
from randextract import ToeplitzHashing

from benchmarks.harness import Scoreboard, seconds
from qkdpp.distill.bits import random_bits
from qkdpp.distill.hashing import seed_length, toeplitz_hash

_BITS, _KEY_BITS = 10**6, 300_000


def run(folder: Path, board: Scoreboard) -> None:
    bits, seed = random_bits(_BITS), random_bits(seed_length(_BITS, _KEY_BITS))
    # It numbers the same diagonals from the main one.
    theirs = GF2(bits), GF2(np.roll(seed, 1 - _BITS))
    extractor, keys = ToeplitzHashing(_BITS, _KEY_BITS), []
    rounds = [
        (
            seconds(lambda: keys.append(toeplitz_hash(bits, seed, _KEY_BITS))),
            seconds(lambda: keys.append(np.asarray(extractor.extract(*theirs)))),
        )
        for _ in range(5)
    ]
    if not all(np.array_equal(key, keys[0]) for key in keys):
        raise RuntimeError("the two hashes differ")
    ours, baseline = map(min, zip(*rounds, strict=True))
    how = f"{ours * 1e3:.0f} against {baseline * 1e3:.0f} ms for 1e6 bits to 3e5, with equal keys"
    board.record("hashing speed over randextract's", baseline / ours, how, least=5)
