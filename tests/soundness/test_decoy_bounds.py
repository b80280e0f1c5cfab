"""The decoy bounds, against attacks that choose a yield for each photon number."""

from dataclasses import replace
from math import log

import numpy as np
import pytest

from qkdpp.analysis.budget import block_budget
from qkdpp.analysis.decoy import DecoyEstimator
from tests.support.attacks import PHOTONS, emissions
from tests.support.devices import make_device

EPSILON, TRIALS = 0.03, 600
ATTACKS = {
    "honest loss": 1 - 0.9**PHOTONS * (1 - 1e-3),
    "singles only": 0.1 * (PHOTONS == 1),
    "singles and pairs": 0.1 * np.isin(PHOTONS, (1, 2)),
    "blocks singles": 1.0 * (PHOTONS > 1),
    "empty pulses and triples": 0.01 * (PHOTONS == 0) + (PHOTONS == 3),
    "everything": np.ones(len(PHOTONS)),
    **{f"random {n}": np.random.default_rng(n).random(len(PHOTONS)) ** 4 for n in range(3)},
}
DEVICES = [
    make_device(analysis=analysis, means=(0.55, 0.1, weakest))
    for analysis in ("published", "tight")
    for weakest in (0.0, 0.02)
]


def failure_rates(device, yields, pulses, margin=1):
    """How often the lower bound is too high, and the upper one too low."""
    budget = block_budget(device, pulses)
    budget = replace(budget, epsilon=margin * EPSILON, log_inverse=margin * -log(EPSILON))
    estimator, random = DecoyEstimator(device.source, device.analysis), np.random.default_rng(1)
    failures = []
    for _ in range(TRIALS):
        detected = random.binomial(emissions(device, pulses, random), yields)
        counts = dict(zip(device.source.names, detected.sum(axis=1).tolist(), strict=True))
        low, high = estimator.bounds(counts, budget)
        failures.append((low > detected[:, 1].sum(), high < detected[:, 1].sum()))
    return np.mean(failures, axis=0)


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("device", DEVICES)
def test_the_bounds_hold(device, attack):
    for pulses in (10**3, 10**6, 10**12):
        assert max(failure_rates(device, ATTACKS[attack], pulses)) <= 3 * EPSILON


@pytest.mark.parametrize("device", DEVICES)
def test_without_their_statistical_margin_they_fail(device):
    too_high, _ = failure_rates(device, ATTACKS["singles and pairs"], 10**6, 1e-9)
    _, too_low = failure_rates(device, ATTACKS["singles only"], 10**6, 1e-9)
    assert min(too_high, too_low) > 10 * EPSILON
