"""The settings that give the most key for a block size and a loss.

Near the edge of reach almost all settings give no key, so the key length is flat and cannot be
climbed. But they do give key in a longer block. The search finds the shortest block in which its
settings break even, improves them there, and repeats until that block is no longer than the one
asked for. If it stops shrinking first, it is the block size that would give some key.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import ceil, floor, log10

import numpy as np
from scipy.optimize import brentq, minimize

from qkdpp.analysis.budget import block_budget
from qkdpp.analysis.key_length import binary_entropy, correction_cost, decide
from qkdpp.analysis.link import Device
from qkdpp.analysis.phase_error import phase_error_bound
from qkdpp.analysis.single_photons import single_photon_bounds
from qkdpp.counts import MAX_PULSES
from qkdpp.lab.channel import as_tally, expected_counts, expected_tallies
from qkdpp.lab.settings_space import LIMIT, Point, SettingsSpace

_STEP = 1e-5
_MOST_ROUNDS = 12


@dataclass(frozen=True)
class Plan:
    loss_db: float
    pulses: int
    device: Device | None
    """With the best settings, rounded. None where no settings give key."""
    key_bits: int
    """What `decide` gives for that device's mean counts."""
    pulses_for_key: int | None
    """Where there is no key: a block size that would give some, if one does."""
    point: Point | None
    """Where the search ended, as a start for a neighbouring loss."""

    @property
    def bits_per_pulse(self) -> float:
        return self.key_bits / self.pulses


def _balance(device: Device, pulses: float, loss_db: float) -> tuple[float, float]:
    """The secret entropy of the mean counts and its costs, before any rounding to whole bits."""
    z, x, errors, sifted = expected_tallies(device, pulses, loss_db)
    budget = block_budget(device, pulses)
    tallies = (as_tally(device, z), as_tally(device, x), as_tally(device, errors))
    singles = single_photon_bounds(device, budget, tallies)
    phase_error = phase_error_bound(device, budget, singles, pulses, sifted)
    costs = budget.tag_bits + budget.hashing_bits + 2
    if phase_error is None:
        return 0.0, costs
    costs += correction_cost(device, sum(z), sum(errors) / sum(x))
    return singles.z_low * (1 - binary_entropy(phase_error)), costs


def _climb(height: Callable[[Point], float], start: Point, tolerance: float) -> Point:
    def depth_and_slope(position: np.typing.NDArray[np.float64]) -> tuple[float, list[float]]:
        point = position.tolist()
        here = height(point)
        nearby = ([*point[:i], point[i] + _STEP, *point[i + 1 :]] for i in range(len(point)))
        return -here, [(here - height(each)) / _STEP for each in nearby]

    result = minimize(
        depth_and_slope,
        np.array(start),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-LIMIT, LIMIT)] * len(start),
        options={"ftol": tolerance, "gtol": 1e-7, "maxfun": 100},
    )
    return [float(each) for each in result.x]


class _Search:
    def __init__(self, device: Device, loss_db: float) -> None:
        self.space, self._loss_db = SettingsSpace(device), loss_db

    def balance(self, point: Point, pulses: float) -> tuple[float, float]:
        return _balance(self.space.device_at(point), pulses, self._loss_db)

    def surplus(self, point: Point, pulses: float) -> float:
        entropy, costs = self.balance(point, pulses)
        return entropy - costs

    def cover(self, point: Point, pulses: float) -> float:
        """Entropy over costs. Unlike their difference, it does not improve by sending nothing."""
        entropy, costs = self.balance(point, pulses)
        return entropy / costs

    def fresh_starts(self) -> list[Point]:
        choices = product((0.6, 0.25, 0.05), (0.25, 0.05), ((0.25, 0.65), (0.05, 0.9)))
        points = (tuple(self.space.start(signal, weak, *rest)) for signal, weak, rest in choices)
        return list(dict.fromkeys(points))

    def break_even(self, starts: list[Point], pulses: int) -> tuple[Point | None, float]:
        """Settings, and the shortest block from `pulses` up in which they were seen to give key."""
        point = max(starts, key=lambda start: self.surplus(start, pulses))
        if self.surplus(point, pulses) > 0:
            return point, pulses
        size = float(pulses)
        while (cover := self.cover(point, size)) < 1 and size < MAX_PULSES:
            size = min(30 * size, MAX_PULSES)
            point = max(starts, key=lambda start: self.cover(start, size))
        if cover < 1:
            point = self._improve_cover(point, size)
            if self.cover(point, size) < 1:
                return None, size
        for _ in range(_MOST_ROUNDS):
            if self.surplus(point, pulses) > 0:
                return point, pulses
            longer, size = size, self._shortest_block(point, pulses, size)
            if size > 0.997 * longer and longer < MAX_PULSES:
                break
            point = self._improve_cover(point, size)
        return point, size

    def _improve_cover(self, point: Point, pulses: float) -> Point:
        return _climb(lambda each: self.cover(each, pulses), point, 1e-5)

    def _shortest_block(self, point: Point, too_short: float, enough: float) -> float:
        def shortfall(power: float) -> float:
            return 1 - self.cover(point, 10**power)

        if shortfall(log10(enough)) >= 0:
            return enough
        return float(10 ** (brentq(shortfall, log10(too_short), log10(enough), xtol=1e-4) + 2e-4))

    def most_key(self, point: Point, pulses: int) -> Point:
        scale = self.balance(point, pulses)[0]

        def height(each: Point) -> float:
            return self.surplus(each, pulses) / scale

        peak = _climb(height, point, 1e-6)
        return max(
            [peak, *(_climb(height, hop, 1e-6) for hop in self.space.hops(peak))], key=height
        )

    def rounded(self, point: Point, pulses: int) -> tuple[Device, int]:
        """The settings in as few digits as keep the key, and what `decide` gives for them."""
        enough = 0.9995 * self.surplus(point, pulses)
        for digits in (2, 3, 4, 6):
            device = self.space.device_at(point, digits)
            entropy, costs = _balance(device, pulses, self._loss_db)
            if entropy - costs >= enough:
                break
        return device, decide(device, expected_counts(device, pulses, self._loss_db)).key_bits


def plan(device: Device, pulses: int, loss_db: float, neighbour: Plan | None = None) -> Plan:
    """The device file's own settings play no part, except its weakest intensity."""
    search = _Search(device, loss_db)
    starts = search.fresh_starts()
    if neighbour is not None and neighbour.point is not None:
        starts.append(neighbour.point)
    point, size = search.break_even(starts, pulses)
    if point is None:
        return Plan(loss_db, pulses, None, 0, None, None)
    if size == pulses:
        point = search.most_key(point, pulses)
        best, key_bits = search.rounded(point, pulses)
        if key_bits:
            return Plan(loss_db, pulses, best, key_bits, None, point)
    # Two digits, and enough above break-even to outlast the rounding of the counts.
    unit = 10 ** max(0, floor(log10(size)) - 1)
    return Plan(loss_db, pulses, None, 0, min(ceil(1.05 * size / unit) * unit, MAX_PULSES), point)
