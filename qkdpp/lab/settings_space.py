"""The settings that `plan` may change, as unbounded coordinates that always give a valid device."""

from collections.abc import Sequence
from dataclasses import replace
from math import exp, log
from typing import Any

from qkdpp.analysis.correlations import Uncorrelated
from qkdpp.analysis.link import Device
from qkdpp.analysis.source import DecoySource, Intensity

Point = Sequence[float]
LIMIT = 14.0
"""On each coordinate, which keeps every probability about 1e-6 from 0 and 1."""

_BRIGHTEST = 10.0
_FAINT = 0.2


def _share(coordinate: float) -> float:
    return 1 / (1 + exp(-coordinate))


def _coordinate(share: float) -> float:
    return log(share / (1 - share))


def _rounded(value: float, digits: int | None) -> float:
    return value if digits is None else float(f"{value:.{digits}g}")


def _rounded_share(share: float, digits: int | None) -> float:
    """Near 1 it is the remainder whose digits matter."""
    if digits is None or share < 0.5:
        return _rounded(share, digits)
    return round(1 - _rounded(1 - share, digits), 14)


class SettingsSpace:
    """Keep probability, basis bias, and the two brighter means and probabilities, where free."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._biased = device.analysis == "tight"
        self._trashes = not (self._biased and isinstance(device.correlations, Uncorrelated))

    def start(self, signal: float, weak_share: float, rare: float, skew: float) -> list[float]:
        """A point with `rare` for each weak intensity, and `skew` for keeping and for Z."""
        point = [_coordinate(skew)] * (self._trashes + self._biased)
        if isinstance(self._device.source, DecoySource):
            odds = log(rare / (1 - 2 * rare))
            point += [_coordinate(signal / _BRIGHTEST), _coordinate(weak_share), odds, odds - 0.5]
        return point

    def hops(self, point: Point) -> list[list[float]]:
        """From one peak, starts for the others that the key length is known to have."""
        if not isinstance(self._device.source, DecoySource):
            return []
        *rest, signal, weak, weak_odds, vacuum_odds = point
        hops = []
        if self._biased:
            # The errors are bounded by the better of two chords, and each has a peak of its own.
            for way in (1, -1):
                hops.append([signal + 0.2 * way, weak, weak_odds + way, vacuum_odds])
        if _BRIGHTEST * _share(signal) < _FAINT:
            # Where bright pulses leak too much, the middle one may carry the key.
            hops.append([signal + 1, weak - 0.5, 4, vacuum_odds + 3.5])
        return [rest + [min(max(each, -LIMIT), LIMIT) for each in hop] for hop in hops]

    def device_at(self, point: Point, digits: int | None = None) -> Device:
        """With `digits`, the settings are rounded as they would be written."""
        rest = iter(point)
        keep = _rounded_share(_share(next(rest)), digits) if self._trashes else 1.0
        bias = _rounded_share(_share(next(rest)), digits) if self._biased else 0.5
        changes: dict[str, Any] = {}
        if isinstance(source := self._device.source, DecoySource):
            changes["source"] = _decoy_source(source, list(rest), digits)
        return replace(
            self._device,
            pulses=None,
            keep_probability=keep,
            alice_z_probability=bias,
            bob_z_probability=bias,
            **changes,
        )


def _decoy_source(old: DecoySource, point: Point, digits: int | None) -> DecoySource:
    """The means are built from the gaps in v < w and w + v < s, so rounding cannot close them."""
    v = old.intensities[2].mean
    room = (_BRIGHTEST - 2 * v) * _share(point[0])
    w = v + _rounded(room * _share(point[1]), digits)
    s = min(w + v + _rounded(room * _share(-point[1]), digits), _BRIGHTEST)
    odds = [1.0, exp(point[2]), exp(point[3])]
    shares = [_rounded(each / sum(odds), digits) for each in odds]
    if digits is not None:
        s, w, largest = round(s, 14), round(w, 14), shares.index(max(shares))
        shares[largest] = round(1 - (sum(shares) - shares[largest]), 14)
    return DecoySource(*map(Intensity, old.names, (s, w, v), shares))
