"""Phase errors of random states after a random filter, which stands for Eve and the loss."""

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np
import pytest

from qkdpp import Counts, decide
from qkdpp.analysis.correlations import GivenCoin
from qkdpp.analysis.phase_error import coin_bound
from tests.support.devices import make_device

Z_SHARES = [0.1, 0.5, 0.8, 0.99]
TRIALS = 1500
# Alice's and Bob's qubits are written in the X basis, so that these entries are errors.
ERROR = np.array([[0, 1], [1, 0]], bool)


class Round(NamedTuple):
    coin: float
    z: float
    x: float
    minus: float
    error_rate: float
    phase_error: float


def weight(state):
    return float(np.sum(abs(state) ** 2))


def random_round(random, z_share):
    """Axes: the coin, Alice's qubit, Bob's, and what Eve keeps."""
    eve, imaginary = random.integers(1, 3), random.integers(2)

    def noise(*shape):
        return random.normal(size=shape) + 1j * imaginary * random.normal(size=shape)

    shared = noise(2, 2, eve) * np.where(ERROR, 0.2, 1)[:, :, None]
    branches = np.array([shared + 10 ** random.uniform(-2, -0.5) * noise(2, 2, eve), shared])
    branches /= np.sqrt([weight(each) for each in branches])[:, None, None, None]
    coin = weight(branches[0] - branches[1]) / 4

    kraus = np.eye(2 * eve) + 10 ** random.uniform(-2, 0) * noise(2 * eve, 2 * eve)
    kraus /= np.linalg.norm(kraus, 2)
    filtered = (branches.reshape(2, 2, -1) @ kraus).reshape(branches.shape)
    z, x = sqrt(z_share) * filtered[0], sqrt(1 - z_share) * filtered[1]
    minus = weight(sqrt(1 - z_share) * z - sqrt(z_share) * x)
    rates = (weight(each[ERROR]) / weight(each) for each in (x, z))
    return Round(coin, weight(z), weight(x), minus, *rates)


def rounds(z_share):
    random = np.random.default_rng(1)
    return [random_round(random, z_share) for _ in range(TRIALS)]


@pytest.mark.parametrize("r", Z_SHARES)
def test_the_inequality_holds_and_fails_with_half_of_the_bad_coins(r):
    def violations(share_counted):
        return sum(
            each.phase_error > coin_bound(each.error_rate, share_counted * infidelity) + 1e-12
            for each in rounds(r)
            for infidelity in [each.minus / ((1 - r) * each.z + r * each.x)]
        )

    assert violations(1) == 0
    assert violations(0.5) > 10


@pytest.mark.parametrize(("analysis", "r"), [("published", 0.5), *(("tight", r) for r in Z_SHARES)])
def test_the_decision_covers_the_phase_error_unless_the_coin_is_understated(analysis, r):
    bias, pulses = sqrt(r) / (sqrt(r) + sqrt(1 - r)), 10**18
    device = replace(
        make_device(means=None, analysis=analysis, bias=bias, eps_sec=0.1), tolerance=1
    )

    def is_missed(each, share_declared):
        sifted = pulses * device.match_probability
        z, x = (round(sifted * device.keep_probability * share) for share in (each.z, each.x))
        counts = Counts(
            pulses=pulses,
            sifted=round(sifted * (each.z + each.x)),
            z_detections=z,
            x_detections=x,
            x_errors=round(x * each.error_rate),
        )
        declared = replace(device, correlations=GivenCoin(share_declared * each.coin, 0))
        bound = decide(declared, counts).phase_error
        return bound is not None and bound < min(each.phase_error, 0.5)

    assert sum(is_missed(each, 1) for each in rounds(r)) == 0
    assert sum(is_missed(each, 0.25) for each in rounds(r)) > 10
