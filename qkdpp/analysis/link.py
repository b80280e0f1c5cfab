"""Everything that is fixed about a link before a block starts."""

from dataclasses import dataclass, field
from functools import cached_property

from qkdpp.analysis.correlations import Correlations
from qkdpp.analysis.source import Source
from qkdpp.decision import Analysis


@dataclass(frozen=True)
class Channel:
    """The receiver as `simulate` and `plan` model it. No key length depends on it."""

    detector_efficiency: float
    dark_count_probability: float
    misalignment: float


@dataclass(frozen=True, eq=False)
class Device:
    """A checked device file. Get one from `load_device`: the constructor checks nothing."""

    link: str
    sha256: str
    content: bytes = field(repr=False)
    source: Source
    correlations: Correlations
    keep_probability: float
    pulses: int | None
    alice_z_probability: float
    bob_z_probability: float
    tolerance: float
    analysis: Analysis
    eps_sec: float
    eps_ev: float
    eps_pa: float
    ec_efficiency: float
    ec_qber: float | None
    channel: Channel

    @cached_property
    def match_probability(self) -> float:
        """q: the chance that the bases match."""
        a, b = self.alice_z_probability, self.bob_z_probability
        return a * b + (1 - a) * (1 - b)

    @cached_property
    def basis_shares(self) -> tuple[float, float]:
        """r and 1 − r: Z's and X's shares of the matches."""
        a, b = self.alice_z_probability, self.bob_z_probability
        return a * b / self.match_probability, (1 - a) * (1 - b) / self.match_probability
