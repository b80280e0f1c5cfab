"""Random blocks from the channel model."""

import numpy as np

from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.lab.channel import as_tally, responses


def draw_block(device: Device, pulses: int, loss_db: float, random: np.random.Generator) -> Counts:
    """The counts of one simulated block."""
    probabilities, detection, error_rate = zip(*responses(device, loss_db), strict=True)
    detected = random.binomial(random.multinomial(pulses, probabilities), detection)
    sifted = random.binomial(detected, device.match_probability)
    kept = random.binomial(sifted, device.keep_probability)
    z = random.binomial(kept, device.basis_shares[0])
    errors = random.binomial(kept - z, error_rate)
    return Counts(
        pulses=pulses,
        sifted=int(np.sum(sifted)),
        z_detections=as_tally(device, np.asarray(z).tolist()),
        x_detections=as_tally(device, np.asarray(kept - z).tolist()),
        x_errors=as_tally(device, np.asarray(errors).tolist()),
    )
