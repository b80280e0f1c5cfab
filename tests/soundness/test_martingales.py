"""The tail bounds, against sequences that watch their own past and stop once they have won."""

from math import log, sqrt

import numpy as np
import pytest
from scipy.stats import norm

from qkdpp.analysis.concentration import count_up, mean_low, mean_up

EPSILON, TRIALS, STEPS, GRID = 0.1, 2000, 1500, 32
Z = norm.isf(EPSILON)
# Chances in 32nds, from the last outcome and the lead of the count over its mean.
STRATEGIES = {
    "steady": lambda last, lead: np.full(TRIALS, 2),
    "bursts": lambda last, lead: np.where(last, 16, 1),
    "presses a lead": lambda last, lead: np.where(lead > 0, 8, 1),
    "chases a loss": lambda last, lead: np.where(lead < 0, 8, 1),
}
BOUNDS = {"mean_up": mean_up, "mean_low": mean_low, "count_up": count_up}
# The normal approximation, which would do for a sequence whose length is fixed beforehand.
WEAKENED = {
    "mean_up": lambda count, _: (sqrt(count + Z * Z / 4) + Z / 2) ** 2 + 1,
    "mean_low": lambda count, _: (sqrt(count + Z * Z / 4) - Z / 2) ** 2 - 1,
    "count_up": lambda mean, _: mean + Z * sqrt(mean) + 1,
}


def failure_rate(name, bound, strategy):
    step = 1 / GRID if name == "count_up" else 1
    limits = np.array([bound(each, -log(EPSILON)) for each in np.arange(0, STEPS + 1, step)])
    random = np.random.default_rng(1)
    count, mean = np.zeros(TRIALS, int), np.zeros(TRIALS, int)
    last, won = np.zeros(TRIALS, bool), np.zeros(TRIALS, bool)
    for _ in range(STEPS):
        chance = np.where(won, 0, strategy(last, count * GRID - mean))
        last = random.integers(GRID, size=TRIALS) < chance
        count, mean = count + last, mean + chance
        if name == "count_up":
            won = count > limits[mean]
        else:
            won = mean / GRID > limits[count] if name == "mean_up" else mean / GRID < limits[count]
    return won.mean()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", BOUNDS)
def test_the_bound_holds_where_a_weakened_one_fails(name, strategy):
    assert failure_rate(name, BOUNDS[name], STRATEGIES[strategy]) <= EPSILON
    assert failure_rate(name, WEAKENED[name], STRATEGIES[strategy]) > 2 * EPSILON
