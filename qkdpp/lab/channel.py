"""A lossy channel and two threshold detectors. For simulation and planning only."""

from math import expm1
from typing import NamedTuple

from qkdpp.analysis.link import Device
from qkdpp.analysis.single_photons import RealTally
from qkdpp.analysis.source import DecoySource


class Response(NamedTuple):
    """What Bob sees of one intensity."""

    probability: float
    """That Alice sends it."""
    detection: float
    """That a pulse is detected."""
    error_rate: float
    """That a detection in the matching basis gives the wrong bit."""


def responses(device: Device, loss_db: float) -> list[Response]:
    """One for each intensity, brightest first; one in all for single photons."""
    channel = device.channel
    eta = channel.detector_efficiency * 10 ** (-loss_db / 10)
    dark, misaligned = channel.dark_count_probability, channel.misalignment
    arrivals = [(1.0, eta)]
    if isinstance(device.source, DecoySource):
        arrivals = [(p, -expm1(-mu * eta)) for _, mu, p in device.source.intensities]
    result = []
    for probability, arrives in arrivals:
        right = (1 - dark / 2) * (arrives + dark * (1 - arrives))
        wrong = dark * ((1 - dark / 2) * (1 - arrives) + arrives / 2)
        errors, detection = misaligned * right + (1 - misaligned) * wrong, right + wrong
        result.append(Response(probability, min(detection, 1.0), errors / (detection or 1.0)))
    return result


def as_tally(device: Device, values: list[float]) -> RealTally:
    """Values in the order of `responses`, in the form that a report gives them."""
    names = device.source.names
    return dict(zip(names, values, strict=True)) if names else values[0]
