"""Pulses by photon number, which an eavesdropper sees and Alice does not."""

import numpy as np
from scipy.special import factorial

PHOTONS = np.arange(16)


def poisson(mean):
    return np.exp(-mean) * mean**PHOTONS / factorial(PHOTONS)


def emissions(device, pulses, random):
    """How many pulses had each intensity (rows) and each photon number (columns)."""
    if not device.source.names:
        return pulses * (PHOTONS == 1)[None, :]
    shares = np.array([p * poisson(mu) for _, mu, p in device.source.intensities])
    return random.multinomial(pulses, shares.ravel() / shares.sum()).reshape(shares.shape)
