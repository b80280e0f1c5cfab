from itertools import product

import numpy as np
import pytest
from scipy.linalg import toeplitz

from qkdpp.distill import hashing
from qkdpp.distill.bits import random_bits, random_flags
from qkdpp.distill.hashing import RoundingError, seed_length, toeplitz_hash


def drawn(size, length):
    random = np.random.default_rng([size, length])
    return (random.integers(2, size=n, dtype=np.uint8) for n in (size, seed_length(size, length)))


@pytest.mark.parametrize("tile", [hashing._TILE, 97])
@pytest.mark.parametrize(
    ("size", "length"), [(1, 1), (500, 35), (129, 129), (1024, 513), (970, 194), (3001, 2999)]
)
def test_it_is_the_plain_matrix_product(size, length, tile, monkeypatch):
    monkeypatch.setattr(hashing, "_TILE", tile)
    bits, seed = drawn(size, length)
    matrix = toeplitz(seed[size - 1 :], seed[size - 1 :: -1]).astype(int)
    assert np.array_equal(toeplitz_hash(bits, seed, length), matrix @ bits % 2)


def test_rows_of_a_long_block_are_exact():
    size, length = 3_000_000, 1_000_000
    bits, seed = drawn(size, length)
    hashed = toeplitz_hash(bits, seed, length)
    for row in (*range(0, length, 25_013), length - 1):
        assert hashed[row] == np.count_nonzero(seed[row : row + size][::-1] & bits) % 2


def test_two_inputs_collide_under_exactly_one_seed_in_two_to_the_length():
    seeds = np.array(list(product((0, 1), repeat=seed_length(5, 3))), np.uint8)
    for difference in np.array(list(product((0, 1), repeat=5))[1:], np.uint8):
        collisions = sum(not toeplitz_hash(difference, seed, 3).any() for seed in seeds)
        assert collisions == len(seeds) / 2**3


@pytest.mark.parametrize("fault", [0.3, np.nan])
def test_an_inexact_transform_gives_no_key(fault, monkeypatch):
    exact = hashing.fft.irfft
    monkeypatch.setattr(hashing.fft, "irfft", lambda *a, **options: exact(*a, **options) + fault)
    with pytest.raises(RoundingError):
        toeplitz_hash(*drawn(1000, 300), 300)


def test_a_seed_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="seed bits"):
        toeplitz_hash(*drawn(1000, 300), 301)


def test_randomness_comes_from_the_operating_system(monkeypatch):
    assert random_flags(3_000_000, 0.9).mean() == pytest.approx(0.9, abs=0.002)
    assert random_flags(1000, 1.0).all()
    monkeypatch.setattr("os.urandom", lambda size: b"\xff" * size)
    assert random_bits(1001).all()
    assert not random_flags(1000, 0.999).any()
