"""Checks that a block's counts can have come from the link that the device file describes."""

from math import sqrt

from qkdpp.analysis.link import Device
from qkdpp.analysis.single_photons import SinglePhotons
from qkdpp.analysis.source import DecoySource
from qkdpp.counts import Counts
from qkdpp.errors import MalformedError, shown


def check_shape(device: Device, counts: Counts) -> None:
    """Raise MalformedError unless `counts` has the fields and intensities that `device` needs."""
    source, tally = device.source, counts.z_detections
    if not isinstance(source, DecoySource):
        if type(tally) is dict:
            raise MalformedError(
                "the counts are given by intensity, but a single-photon source has one of each"
            )
    elif type(tally) is not dict or tally.keys() != source.name_set:
        found = f"name {shown(list(tally))}" if type(tally) is dict else "are single numbers"
        raise MalformedError(
            f"the counts {found}, but the device file's intensities are {shown(list(source.names))}"
        )
    if counts.sifted is None and device.keep_probability < 1:
        raise MalformedError("sifted is missing, and may be only where keep_probability is 1")


def is_off(seen: int, trials: int, p: float, tolerance: float) -> bool:
    """Whether `seen` is further from its mean than chance and the tolerance allow."""
    # Subtracting the integers first keeps p = 1 exact at any size.
    gap = abs(seen - trials + trials * (1 - p))
    return gap > 10 * sqrt(trials * p * (1 - p)) and gap > tolerance * trials * min(p, 1 - p)


def implausible_shares(device: Device, counts: Counts) -> str | None:
    """What is wrong with the kept share or the Z share of the detections, if anything."""
    z_total, x_total, _, sifted = counts.totals
    kept, k, z_share = z_total + x_total, device.keep_probability, device.basis_shares[0]
    if is_off(kept, sifted, k, device.tolerance):
        if kept == sifted:
            return (
                f"no sifted detection was trashed, but keep_probability is {k}. "
                "Do the controllers run the keep/trash step?"
            )
        return (
            f"{kept:,} of {sifted:,} sifted detections were kept ({kept / sifted:.6g}), but "
            f"keep_probability is {k}. Does Alice use that probability, and does Bob call "
            f"trashed rounds sifted with probability {device.match_probability:.6g}?"
        )
    if is_off(z_total, kept, z_share, device.tolerance):
        return (
            f"{z_total:,} of {kept:,} kept detections are in the Z basis ({z_total / kept:.6g}), "
            f"but the device file's basis probabilities give {z_share:.6g}. Check "
            "alice_z_probability and bob_z_probability, and that the detectors are alike."
        )
    return None


def implausible_singles(singles: SinglePhotons, counts: Counts) -> str | None:
    """Which single-photon bounds contradict each other, if any."""
    if singles.z_low > (most := min(singles.z_high, float(counts.totals[0]))):
        basis, least = "Z", singles.z_low
    elif singles.x_low > (most := min(singles.x_high, float(counts.totals[1]))):
        basis, least = "X", singles.x_low
    else:
        return None
    return (
        f"the {basis} counts imply at least {least:,.0f} single-photon detections, yet allow at "
        f"most {most:,.0f}. Are the intensities' names, means and probabilities those of the link?"
    )
