import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpp import Counts, decide
from qkdpp.lab.simulate import draw_block
from tests.support.devices import device_text, make_device, random_settings
from tests.support.exact import ExactDevice

seeds = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.integers(0, 17).flatmap(lambda power: st.integers(0, 10**power))


@given(seeds, st.lists(sizes, min_size=11, max_size=11), st.booleans(), st.none() | sizes)
def test_any_valid_counts_give_a_finite_decision(random, numbers, plausible, ec_bits):
    device = make_device(**random_settings(random))
    z, x, errors, (trashed, lost) = numbers[:3], numbers[3:6], numbers[6:9], numbers[9:]
    if plausible:
        # Shares that pass the first checks, so that wild counts reach the bounds.
        z_share, x_share = device.basis_shares
        x = [int(each * x_share / z_share) for each in z[::-1]]
    names = device.source.names
    z, x = z[: len(names) or 1], x[: len(names) or 1]
    kept = sum(z) + sum(x)
    sifted = max(kept, int(kept / device.keep_probability)) if plausible else kept + trashed

    def tally(values):
        return dict(zip(names, values, strict=False)) or values[0]

    counts = Counts(
        pulses=max(1, min(10**18, sifted + lost)),
        sifted=sifted,
        z_detections=tally(z),
        x_detections=tally(x),
        x_errors=tally(list(map(min, errors, x))),
        ec_bits=ec_bits,
    )
    decision = decide(device, counts)
    json.dumps(decision.to_fields(), allow_nan=False)
    assert 0 <= decision.key_bits <= sum(z)
    assert (decision.status == "key") == (decision.key_bits > 0) == (decision.reason is None)


def simulated(random):
    settings = random_settings(random)
    pulses, loss = int(10 ** random.uniform(9, 16)), random.uniform(0, 20)
    return settings, draw_block(make_device(**settings), pulses, loss, random)


def key_bits(settings, counts, **changes):
    return decide(make_device(**settings | changes), counts).key_bits


@pytest.mark.parametrize(
    "models",
    [
        [{"model": "exponential", "delta_1": d, "decay": 2.0} for d in (0, 1e-6, 1e-3, 0.01, 0.3)],
        [{"model": "exponential", "delta_1": 1e-3, "decay": d} for d in (9.0, 2.0, 0.5, 0.1)],
        [{"model": "table", "deltas": [1e-3] * n} for n in (1, 2, 20)],
        [{"model": "coin", "coin": coin, "length": 2} for coin in (0, 1e-12, 1e-6, 0.5)],
    ],
)
def test_stronger_correlations_never_give_more_key(models):
    random, fell = np.random.default_rng(2), 0
    for _ in range(40):
        settings, counts = simulated(random)
        lengths = [key_bits(settings, counts, correlations=model) for model in models]
        assert lengths == sorted(lengths, reverse=True)
        fell += lengths[-1] < lengths[0]
    assert fell > 20


@given(seeds, st.floats(1e-30, 0.01), st.floats(1e-30, 0.01))
def test_a_smaller_eps_sec_never_gives_more_key(random, one, other):
    settings, counts = simulated(random)
    strict, lax = (key_bits(settings, counts, eps_sec=eps) for eps in sorted((one, other)))
    assert strict <= lax


def test_at_a_huge_eps_sec_the_formulas_themselves_turn_round():
    """Γ⁻ = −ε then widens the decoy bounds by more than a smaller L narrows them."""
    settings, counts = simulated(np.random.default_rng(1))
    exact = {
        eps: ExactDevice(device_text(**settings | {"eps_sec": eps})).key_bits(counts.to_fields())
        for eps in (0.25, 0.5)
    }
    assert exact[0.5] < exact[0.25]
    for eps, most in exact.items():
        assert 0 <= most - key_bits(settings, counts, eps_sec=eps) <= 2 + 1e-9 * counts.totals[0]


@given(seeds, sizes, sizes)
def test_more_ec_bits_never_give_more_key(random, some, more):
    settings, counts = simulated(random)
    cheap, dear = (Counts(**counts.to_fields(), ec_bits=bits) for bits in (some, some + more))
    assert key_bits(settings, dear) <= key_bits(settings, cheap)
