"""The light that Alice sends: three phase-randomised intensities, or single photons."""

from dataclasses import dataclass
from math import exp, expm1, sin
from typing import NamedTuple


class Intensity(NamedTuple):
    name: str
    mean: float
    probability: float


class DecoySource:
    """Three intensities, brightest first, with their probabilities rescaled to sum to 1."""

    def __init__(self, *intensities: Intensity) -> None:
        total = sum([intensity.probability for intensity in intensities])
        self.intensities = tuple(
            Intensity(name, mean, probability / total)
            for name, mean, probability in sorted(intensities, key=lambda each: -each.mean)
        )
        self.names = tuple([intensity.name for intensity in self.intensities])
        self.name_set = frozenset(self.names)
        self.mean_photons = sum([p * mu for _, mu, p in self.intensities])
        self.single_photon_probability = sum([p * mu * exp(-mu) for _, mu, p in self.intensities])

    def overlap_deficit(self, angle: float) -> float:
        """1 − O(δ) for two pulses whose state angles differ by `angle`, without cancellation."""
        versine = 2 * sin(angle / 2) ** 2
        return -sum([p * expm1(-mu * versine) for _, mu, p in self.intensities])


@dataclass(frozen=True)
class SinglePhotonSource:
    """Exactly one photon in every pulse."""

    names: tuple[str, ...] = ()
    mean_photons: float = 1.0
    single_photon_probability: float = 1.0

    def overlap_deficit(self, angle: float) -> float:
        """1 − cos δ, without cancellation."""
        return 2 * sin(angle / 2) ** 2


Source = DecoySource | SinglePhotonSource
