"""The public counts of one block, and the rules that they keep on any device."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any, Self

from annotated_types import Interval

from qkdpp.errors import MalformedError, shown

MAX_PULSES = 10**18
MAX_INTEGER = 2**63 - 1
TALLY_FIELDS = ("z_detections", "x_detections", "x_errors")
COUNT_FIELDS = ("pulses", "sifted", *TALLY_FIELDS, "ec_bits")

Count = Annotated[int, Interval(ge=0, le=MAX_PULSES)]
Natural = Annotated[int, Interval(ge=0, le=MAX_INTEGER)]
Tally = dict[str, Count] | Count
"""A count for each intensity by name, or the one count of a single-photon source."""


def whole_number(field: str, value: object, least: int = 0, most: int = MAX_PULSES) -> int:
    """`value` as an int. Whole floats and NumPy integers pass; booleans and fractions do not."""
    if type(value) is int and least <= value <= most:
        return value
    if value is None:
        raise MalformedError(f"{field} is missing")
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        number: Any = int(value) if isinstance(value, Integral) else value
        if least <= number <= most and number == int(number):
            return int(number)
    text = str(value)[:40] if isinstance(value, Decimal) else shown(value)
    raise MalformedError(f"{field} is {text}, but must be a whole number from {least} to {most:,}")


def _tally(field: str, value: object) -> tuple[Tally, int]:
    """A checked copy of `value`, and its sum."""
    if type(value) is not dict and not isinstance(value, Mapping):
        total = whole_number(field, value)
        return total, total
    tally = dict(value)
    total = 0
    for name, count in tally.items():
        if type(count) is not int or not 0 <= count <= MAX_PULSES:
            count = tally[name] = whole_number(f"{field}[{shown(name)}]", count)
        total += count
    return tally, total


def _check_errors(z_detections: Tally, x_detections: Tally, x_errors: Tally) -> None:
    if type(z_detections) is dict and type(x_detections) is dict and type(x_errors) is dict:
        if not z_detections.keys() == x_detections.keys() == x_errors.keys():
            raise MalformedError(
                f"z_detections names {shown(list(z_detections))}, x_detections "
                f"{shown(list(x_detections))} and x_errors {shown(list(x_errors))}, "
                "but all three must name the same intensities"
            )
        for name, errors in x_errors.items():
            if errors > x_detections[name]:
                raise MalformedError(
                    f"x_errors[{shown(name)}] is {errors:,}, which is more than its "
                    f"{x_detections[name]:,} x_detections"
                )
    elif type(z_detections) is int and type(x_detections) is int and type(x_errors) is int:
        if x_errors > x_detections:
            raise MalformedError(
                f"x_errors is {x_errors:,}, which is more than the {x_detections:,} x_detections"
            )
    else:
        raise MalformedError(
            "z_detections, x_detections and x_errors must be three maps or three single counts"
        )


@dataclass(init=False)
class Counts:
    """What Alice and Bob both know of a block after sifting. Raises MalformedError if impossible.

    Make a new one for other numbers: the checks and the totals are those of the constructor.
    """

    __slots__ = (*COUNT_FIELDS, "totals")

    pulses: Annotated[int, Interval(ge=1, le=MAX_PULSES)]
    """The pulses sent, guard pulses apart."""
    sifted: Count | None
    """All sifted detections, trashed ones included. Optional where keep_probability is 1."""
    z_detections: Tally
    """Kept and sifted detections in the Z basis."""
    x_detections: Tally
    """Kept and sifted detections in the X basis."""
    x_errors: Tally
    """The errors among x_detections."""
    ec_bits: Natural | None
    """The most that error correction will reveal. Optional."""

    def __init__(
        self,
        *,
        pulses: float,
        sifted: float | None = None,
        z_detections: Mapping[str, float] | float,
        x_detections: Mapping[str, float] | float,
        x_errors: Mapping[str, float] | float,
        ec_bits: float | None = None,
    ) -> None:
        self.pulses = whole_number("pulses", pulses, 1)
        self.sifted = None if sifted is None else whole_number("sifted", sifted)
        self.z_detections, z_total = _tally("z_detections", z_detections)
        self.x_detections, x_total = _tally("x_detections", x_detections)
        self.x_errors, error_total = _tally("x_errors", x_errors)
        self.ec_bits = None if ec_bits is None else whole_number("ec_bits", ec_bits, 0, MAX_INTEGER)
        kept = z_total + x_total
        all_sifted = kept if self.sifted is None else self.sifted
        self.totals = (z_total, x_total, error_total, all_sifted)
        """n_Z, n_X, n_E and n_s. Where `sifted` was left out, nothing was trashed."""

        _check_errors(self.z_detections, self.x_detections, self.x_errors)
        if kept > all_sifted:
            raise MalformedError(
                f"the Z and X detections sum to {kept:,}, but sifted, which includes them, "
                f"is {all_sifted:,}"
            )
        if all_sifted > self.pulses:
            raise MalformedError(
                f"there are {all_sifted:,} sifted detections, but only {self.pulses:,} pulses"
            )

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """The counts among a report's or a recorded row's fields."""
        get: Any = fields.get
        return cls(
            pulses=get("pulses"),
            sifted=get("sifted"),
            z_detections=get("z_detections"),
            x_detections=get("x_detections"),
            x_errors=get("x_errors"),
            ec_bits=get("ec_bits"),
        )

    def to_fields(self) -> dict[str, Any]:
        """The form that a decision echoes, and in which two reports are compared."""
        fields = {
            "pulses": self.pulses,
            "sifted": self.totals[3],
            "z_detections": self.z_detections,
            "x_detections": self.x_detections,
            "x_errors": self.x_errors,
        }
        if self.ec_bits is not None:
            fields["ec_bits"] = self.ec_bits
        return fields
