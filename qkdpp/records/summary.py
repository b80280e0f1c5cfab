"""What the HTML report shows of a replay, gathered in constant memory."""

from dataclasses import dataclass, field, replace
from math import inf, nan

from qkdpp.analysis.correlations import Uncorrelated
from qkdpp.analysis.key_length import binary_entropy, decide
from qkdpp.analysis.link import Device
from qkdpp.counts import Counts
from qkdpp.decision import Decision

_MAX_SPANS = 600
_LISTED_REJECTIONS = 20


@dataclass(slots=True)
class Spread:
    count: int = 0
    total: float = 0.0
    least: float = inf
    most: float = -inf

    def add(self, value: float | None) -> None:
        if value is not None:
            self.absorb(1, value, value, value)

    def absorb(self, count: int, total: float, least: float, most: float) -> None:
        self.count += count
        self.total += total
        self.least, self.most = min(self.least, least), max(self.most, most)

    def summary(self) -> tuple[float, float, float]:
        """The least, the mean and the most."""
        return (self.least, self.total / self.count, self.most) if self.count else (nan, nan, nan)


@dataclass(slots=True)
class Span:
    """Consecutive blocks that share one point of a plot. Their extremes are kept."""

    first_block: int
    aborts: int = 0
    key_bits: Spread = field(default_factory=Spread)
    qber: Spread = field(default_factory=Spread)
    phase_error: Spread = field(default_factory=Spread)

    def joined(self, later: "Span") -> "Span":
        self.aborts += later.aborts
        for name in ("key_bits", "qber", "phase_error"):
            other = getattr(later, name)
            getattr(self, name).absorb(other.count, other.total, other.least, other.most)
        return self


@dataclass(slots=True)
class Ledger:
    """Where the sifted bits went. The parts sum to all of them."""

    aborted: int = 0
    not_single_photon: float = 0.0
    phase_error: float = 0.0
    correction: int = 0
    fixed: float = 0.0
    key: int = 0

    def add(self, decision: Decision) -> None:
        sifted = decision.sifted_key_bits or 0
        if decision.status != "key":
            self.aborted += sifted
            return
        singles = decision.single_photon_bits or 0.0
        amplified = singles * binary_entropy(decision.phase_error or 0.0)
        self.not_single_photon += sifted - singles
        self.phase_error += amplified
        self.correction += decision.ec_bits
        self.fixed += singles - amplified - decision.ec_bits - decision.key_bits
        self.key += decision.key_bits


class Summary:
    def __init__(self, device: Device) -> None:
        self.device = device
        self._memoryless = replace(device, correlations=Uncorrelated())
        self.ledger = Ledger()
        self.key_bits_without_correlations = 0
        self.spans: list[Span] = []
        self.blocks_a_span = 1
        self.numbers_ascend = True
        self.last_block = -1
        self.largest_block = 0
        self.first_aborts: dict[str, Decision] = {}
        self.rejections: list[str] = []

    def add(self, decision: Decision) -> None:
        if decision.status == "rejected":
            if len(self.rejections) < _LISTED_REJECTIONS:
                self.rejections.append(decision.detail)
            return
        if decision.reason is not None:
            self.first_aborts.setdefault(decision.reason, decision)
        self.ledger.add(decision)
        self._plot(decision)
        if decision.counts is not None:
            self.largest_block = max(self.largest_block, decision.counts["pulses"])
            ideal = decision
            if not isinstance(self.device.correlations, Uncorrelated):
                ideal = decide(self._memoryless, Counts(**decision.counts))
            self.key_bits_without_correlations += ideal.key_bits

    def _plot(self, decision: Decision) -> None:
        block, spans = decision.block or 0, self.spans
        self.numbers_ascend &= block > self.last_block
        self.last_block = block
        if not spans or spans[-1].key_bits.count == self.blocks_a_span:
            if len(spans) == _MAX_SPANS:
                spans[:] = map(Span.joined, spans[::2], spans[1::2])
                self.blocks_a_span *= 2
            spans.append(Span(block))
        span = spans[-1]
        span.aborts += decision.status == "abort"
        span.key_bits.add(decision.key_bits)
        span.qber.add(decision.qber)
        span.phase_error.add(decision.phase_error)
