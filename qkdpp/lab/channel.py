"""A lossy channel and two threshold detectors. For simulation and planning only."""

from math import expm1
from typing import NamedTuple

from qkdpp.analysis.link import Device
from qkdpp.analysis.single_photons import RealTally
from qkdpp.analysis.source import DecoySource
from qkdpp.counts import Counts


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


def expected_tallies(
    device: Device, pulses: float, loss_db: float
) -> tuple[list[float], list[float], list[float], float]:
    """The mean Z detections, X detections and X errors of each intensity, and the mean n_s."""
    z_share, x_share = device.basis_shares
    z, x, errors, all_sifted = [], [], [], 0.0
    for probability, detection, error_rate in responses(device, loss_db):
        sifted = pulses * probability * detection * device.match_probability
        all_sifted += sifted
        z.append(sifted * device.keep_probability * z_share)
        x.append(sifted * device.keep_probability * x_share)
        errors.append(x[-1] * error_rate)
    return z, x, errors, all_sifted


def expected_counts(device: Device, pulses: int, loss_db: float) -> Counts:
    """The mean counts, rounded to whole ones."""
    *tallies, sifted = expected_tallies(device, pulses, loss_db)
    z, x, errors = ([float(round(mean)) for mean in tally] for tally in tallies)
    kept = sum(map(int, z + x))
    all_sifted = kept if device.keep_probability == 1 else max(kept, round(sifted))
    return Counts(
        pulses=max(pulses, all_sifted),
        sifted=all_sifted,
        z_detections=as_tally(device, z),
        x_detections=as_tally(device, x),
        x_errors=as_tally(device, errors),
    )


def as_tally(device: Device, values: list[float]) -> RealTally:
    """Values in the order of `responses`, in the form that a report gives them."""
    names = device.source.names
    return dict(zip(names, values, strict=True)) if names else values[0]
