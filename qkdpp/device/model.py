"""The device file, one class a section."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from qkdpp.analysis.budget import estimation_allowance
from qkdpp.counts import MAX_PULSES
from qkdpp.decision import Analysis
from qkdpp.device.correlations import WHOLE, CorrelationsSection
from qkdpp.names import NAME_PATTERN, NAME_RULE, is_name
from qkdpp.textfiles.toml import RuleError, Section

# Anything rarer never happens in the largest block, and would overflow the decoy weights.
_LEAST = 1 / MAX_PULSES

Probability = Annotated[float, Field(ge=_LEAST, le=1)]
BasisProbability = Annotated[float, Field(ge=_LEAST, lt=1)]
Epsilon = Annotated[float, Field(gt=0, lt=0.5)]


class IntensitySection(Section):
    """One setting of the intensity modulator."""

    mean: Annotated[float, Field(ge=0, le=10)]
    """Photons a pulse."""
    probability: Probability


class SourceSection(Section):
    """Alice's light source."""

    kind: Literal["decoy", "single-photon"] = "decoy"
    intensities: dict[str, IntensitySection] | None = None
    """Exactly three for a decoy source, under any names and in any order."""

    def check(self) -> None:
        names = None if self.intensities is None else list(self.intensities)
        if self.kind == "single-photon":
            if names is not None:
                raise RuleError("intensities", names, "a single-photon source has none")
            return
        if self.intensities is None or len(self.intensities) != 3:
            raise RuleError("intensities", names, "a decoy source needs exactly three")
        probabilities = [each.probability for each in self.intensities.values()]
        if abs(sum(probabilities) - 1) > 1e-6 + 1e-15:
            rule = f"must sum to 1 within 1e-6, not to {sum(probabilities):.9g}"
            raise RuleError("intensities.*.probability", probabilities, rule)
        v, w, s = sorted(each.mean for each in self.intensities.values())
        if w - v < _LEAST:
            raise RuleError("intensities.*.mean", [s, w, v], "the three means must differ")
        if s * (1 - 1e-15) <= w + v:
            rule = "the brightest must be above the sum of the other two"
            raise RuleError("intensities.*.mean", [s, w, v], rule)


class ProtocolSection(Section):
    """What the controllers do."""

    keep_probability: Probability
    """The chance that Alice keeps a detected round."""
    pulses: Annotated[int, Field(ge=1, le=MAX_PULSES), WHOLE] | None = None
    """If given, a block of any other size aborts."""
    alice_z_probability: BasisProbability = 0.5
    bob_z_probability: BasisProbability = 0.5
    tolerance: Annotated[float, Field(ge=0, le=1)] = 0.05
    """The relative deviation that the plausibility checks allow."""


class SecuritySection(Section):
    """The proof and its failure budget."""

    analysis: Analysis = "published"
    """`tight` is this project's own derivation and is not peer reviewed."""
    eps_sec: Annotated[float, Field(ge=1e-30, le=0.5)] = 2e-10
    eps_ev: Epsilon | None = None
    """Error verification's share; by default eps_sec / 2."""
    eps_pa: Epsilon | None = None
    """Privacy amplification's share; by default eps_sec / 6."""

    def shares(self) -> tuple[float, float]:
        """ε_EV and ε_PA."""
        return self.eps_ev or self.eps_sec / 2, self.eps_pa or self.eps_sec / 6

    def check(self) -> None:
        eps_ev, eps_pa = self.shares()
        if estimation_allowance(self.eps_sec, eps_ev, eps_pa) <= 0:
            rule = f"must be above eps_ev + eps_pa, which are {eps_ev:g} and {eps_pa:g}"
            raise RuleError("eps_sec", self.eps_sec, rule)


class ErrorCorrectionSection(Section):
    """The allowance for error correction, where a report declares no `ec_bits`."""

    efficiency: Annotated[float, Field(ge=1, le=1e6)] = 1.16
    qber: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """Size error correction for this rate, not for the X-basis rate."""


class ChannelSection(Section):
    """For `simulate` and `plan` only."""

    detector_efficiency: Annotated[float, Field(gt=0, le=1)] = 0.73
    dark_count_probability: Annotated[float, Field(ge=0, lt=1)] = 1e-6
    misalignment: Annotated[float, Field(ge=0, le=0.5)] = 0.0


class DeviceFile(Section):
    """One QKD link, as the security proof sees it."""

    format: Annotated[int, Field(json_schema_extra={"const": 1}), WHOLE]
    link: Annotated[str, Field(json_schema_extra={"pattern": NAME_PATTERN})]
    source: SourceSection
    protocol: ProtocolSection
    correlations: CorrelationsSection
    security: SecuritySection = SecuritySection()
    error_correction: ErrorCorrectionSection = ErrorCorrectionSection()
    channel: ChannelSection = ChannelSection()

    @field_validator("format")
    @classmethod
    def _known_format(cls, number: int) -> int:
        if number != 1:
            raise ValueError("this version of qkdpp reads only format 1")
        return number

    @field_validator("link")
    @classmethod
    def _valid_name(cls, name: str) -> str:
        if not is_name(name):
            raise ValueError(NAME_RULE)
        return name

    def check(self) -> None:
        tight = self.security.analysis == "tight"
        for key in ("alice_z_probability", "bob_z_probability"):
            if not tight and (value := getattr(self.protocol, key)) != 0.5:
                rule = (
                    'the published analysis needs 0.5. Other values need analysis = "tight", '
                    "which is not peer reviewed"
                )
                raise RuleError(f"protocol.{key}", value, rule)
        if self.protocol.keep_probability == 1 and not (
            tight and self.correlations.model == "none"
        ):
            rule = (
                "must be below 1, since the proof needs trashed rounds. 1 is valid only with the "
                'correlation model "none" and analysis = "tight", which is not peer reviewed'
            )
            raise RuleError("protocol.keep_probability", 1, rule)
