"""The `[correlations]` section of a device file."""

from itertools import product
from math import pi
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from qkdpp.analysis import correlations as models
from qkdpp.analysis.correlations import SETTINGS, Pattern
from qkdpp.textfiles.toml import RuleError, Section, near_match

MAX_LENGTH = 10_000
MAX_PATTERN_SETTINGS = 5

# The keys that each model needs, and those that it may have.
_KEYS = {
    "none": ((), ()),
    "exponential": (("delta_1", "decay"), ("length",)),
    "table": (("deltas",), ()),
    "coin": (("coin", "length"), ()),
    "states": (("angles",), ()),
}


def _int_if_whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


WHOLE = BeforeValidator(_int_if_whole)
"""Lets an integer be written as `1e12`."""

Spread = Annotated[float, Field(ge=0, le=pi / 2)]


def missing_patterns(patterns: set[Pattern]) -> str | None:
    """The patterns of the same length that are not among `patterns`, as a short list."""
    every = product(SETTINGS, repeat=len(next(iter(patterns))))
    missing = [repr(" ".join(pattern)) for pattern in every if pattern not in patterns]
    rest = f" and {len(missing) - 32} more" if len(missing) > 32 else ""
    return ", ".join(missing[:32]) + rest or None


class CorrelationsSection(Section):
    """The encoder's memory. Angles are state angles in radians: half of the Bloch-sphere angle."""

    model: Literal["none", "exponential", "table", "coin", "states"]
    delta_1: Spread | None = None
    """exponential: the spread of the shift from one round back."""
    decay: Annotated[float, Field(ge=0.01)] | None = None
    """exponential: the spread falls by exp(-decay) a round."""
    length: Annotated[int, Field(ge=0, le=MAX_LENGTH), WHOLE] | None = None
    """exponential (optional) and coin: there is no correlation beyond this many rounds."""
    deltas: Annotated[list[Spread], Field(min_length=1, max_length=MAX_LENGTH)] | None = None
    """table: the spread of the shift from 1, 2, ... rounds back."""
    coin: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """coin: the coin parameter."""
    angles: dict[str, Annotated[float, Field(ge=-4 * pi, le=4 * pi)]] | None = None
    """states: the last pulse's angle for every pattern of settings, oldest first."""

    @field_validator("model", mode="before")
    @classmethod
    def _suggest_model(cls, name: object) -> object:
        if isinstance(name, str) and name not in _KEYS:
            raise ValueError(f"unknown model. {near_match(name, _KEYS)}")
        return name

    def check(self) -> None:
        required, optional = _KEYS[self.model]
        for key in sorted(self.model_fields_set - {"model", *required, *optional}):
            raise RuleError(key, getattr(self, key), f"the model {self.model!r} has no such key")
        for key in required:
            if getattr(self, key) is None:
                raise RuleError(key, None, f"the model {self.model!r} needs it")
        if self.model == "exponential" and self.length == 0:
            raise RuleError("length", 0, f"must be 1 to {MAX_LENGTH:,}, or left out")
        if self.angles is not None:
            _patterns(self.angles)

    def to_model(self) -> models.Correlations:
        if self.delta_1 is not None and self.decay is not None:
            return models.Exponential(self.delta_1, self.decay, self.length)
        if self.deltas is not None:
            return models.Table(tuple(self.deltas))
        if self.coin is not None and self.length is not None:
            return models.GivenCoin(self.coin, self.length)
        if self.angles is not None:
            return models.States(_patterns(self.angles))
        return models.Uncorrelated()


def _patterns(angles: dict[str, float]) -> dict[Pattern, float]:
    if not angles:
        raise RuleError("angles", angles, "must list every pattern of settings")
    patterns: dict[Pattern, float] = {}
    for text, angle in angles.items():
        pattern, key = tuple(text.split()), f'angles."{text}"'
        if not 1 <= len(pattern) <= MAX_PATTERN_SETTINGS or not set(pattern) <= set(SETTINGS):
            rule = f"a pattern is 1 to {MAX_PATTERN_SETTINGS} of {', '.join(SETTINGS)}, with spaces"
            raise RuleError(key, angle, rule)
        if len(pattern) != len(next(iter(patterns), pattern)):
            raise RuleError(key, angle, "every pattern must have the same number of settings")
        if pattern in patterns:
            raise RuleError(key, angle, "this pattern is listed twice")
        patterns[pattern] = angle
    if missing := missing_patterns(set(patterns)):
        raise RuleError("angles", angles, f"must list every pattern, but lacks {missing}")
    return patterns
