import numpy as np
import pytest

from qkdpp import Counts, MalformedError, decide, load_device
from qkdpp.lab.simulate import draw_block
from tests.support.data import DATA, assert_matches, blocks_of, expected_of, vector
from tests.support.devices import device_text, make_device, random_settings
from tests.support.exact import ExactDevice

NAMES = sorted(path.stem for path in (DATA / "vectors").glob("*.toml"))


def test_all_vectors_are_there():
    assert sum(len(blocks_of(name)) for name in NAMES) == 237


@pytest.mark.parametrize("name", [*NAMES, "t12-50km"])
def test_vectors(name):
    device = load_device(vector(name))
    for block, expected in zip(blocks_of(name), expected_of(name), strict=True):
        decision = decide(device, Counts.from_fields(block), block=block["block"])
        assert_matches(decision.to_fields(), expected)


@pytest.mark.parametrize("name", NAMES)
def test_the_exact_transcription_gives_the_vectors_too(name):
    exact = ExactDevice(vector(name).read_text())
    for block, expected in list(zip(blocks_of(name), expected_of(name), strict=True))[:4]:
        if expected["status"] == "key":
            block.setdefault("sifted", 0)
            assert exact.key_bits(block) == expected["key_bits"]


def test_random_devices_against_100_digit_arithmetic():
    random, with_key = np.random.default_rng(1), 0
    for _ in range(400):
        settings = random_settings(random)
        device, pulses = make_device(**settings), int(10 ** random.uniform(7, 18))
        counts = draw_block(device, pulses, random.uniform(0, 30), random)
        exact = ExactDevice(device_text(**settings)).key_bits(counts.to_fields())
        shortfall = exact - decide(device, counts).key_bits
        assert 0 <= shortfall <= 2 + 1e-9 * counts.totals[0], (settings, counts)
        with_key += exact > 0
    assert with_key > 200


@pytest.mark.parametrize("analysis", ["published", "tight"])
@pytest.mark.parametrize("means", [(0.5, 0.1, 0.0999), (0.5, 1e-5, 0.0), (0.2001, 0.15, 0.05)])
def test_nearly_equal_intensities_never_round_up(analysis, means):
    settings = {"means": means, "probabilities": (0.4, 0.3, 0.3), "analysis": analysis}
    device, exact = make_device(**settings), ExactDevice(device_text(**settings))
    for seed in range(10):
        counts = draw_block(device, 10**18, 0, np.random.default_rng(seed))
        shortfall = exact.key_bits(counts.to_fields()) - decide(device, counts).key_bits
        assert 0 <= shortfall <= 2 + 1e-9 * counts.totals[0]


def test_a_spread_that_underflows_still_counts_as_a_correlation():
    settings = {"analysis": "tight", "correlations": {"model": "table", "deltas": [1e-200]}}
    device = make_device(**settings)
    assert decide(device, draw_block(device, 10**9, 5, np.random.default_rng(1))).coin > 0


def test_one_trashed_round_in_1e17_is_implausible_without_a_trash_step():
    device = make_device(means=None, analysis="tight", keep=1, correlations={"model": "none"})
    tallies = {"z_detections": 10**17, "x_detections": 10**17, "x_errors": 0}
    assert decide(device, Counts(pulses=10**18, **tallies)).status == "key"
    odd = Counts(pulses=10**18, sifted=2 * 10**17 + 1, **tallies)
    assert decide(device, odd).reason == "implausible_counts"


def test_a_skipped_trash_step_is_named():
    counts = Counts(pulses=1e9, sifted=2e6, z_detections=1e6, x_detections=1e6, x_errors=0)
    assert decide(make_device(means=None), counts).detail == (
        "no sifted detection was trashed, but keep_probability is 0.9. "
        "Do the controllers run the keep/trash step?"
    )


def test_counts_of_another_source_raise():
    counts = Counts(pulses=100, sifted=2, z_detections=1, x_detections=1, x_errors=0)
    with pytest.raises(MalformedError, match="'signal', 'decoy', 'vacuum'"):
        decide(make_device(), counts)
