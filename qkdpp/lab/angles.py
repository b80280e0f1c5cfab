"""Reading measured encoder angles."""

import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from math import pi
from typing import BinaryIO

from qkdpp.analysis.correlations import SETTINGS, Pattern
from qkdpp.device.correlations import MAX_PATTERN_SETTINGS, missing_patterns
from qkdpp.errors import InputError, MalformedError, shown
from qkdpp.textfiles.decoding import read_lines
from qkdpp.textfiles.header import Columns
from qkdpp.textfiles.rows import Row, place
from qkdpp.textfiles.table import Table

_PATTERN = re.compile(r"(?:[\s,;_\-]*[ZX][01])+[\s,;]*")
_SPACE_IN_PATTERN = re.compile(r"(?<=[ZX][01]) {1,8}(?=[ZX][01]\b)", re.IGNORECASE)
_MAX_ANGLE = 1e6
_MAX_PROBLEMS = 10


@dataclass(frozen=True)
class AngleUnit:
    degrees: bool = False
    bloch: bool = False

    @property
    def radians(self) -> float:
        """The state angle that one unit stands for."""
        return (pi / 180 if self.degrees else 1) / (2 if self.bloch else 1)

    def __str__(self) -> str:
        kind = "Bloch-sphere" if self.bloch else "state"
        return f"{kind} angles in {'degrees' if self.degrees else 'radians'}"


@dataclass(frozen=True)
class Measurements:
    angles: dict[Pattern, list[float]]
    """Every pattern's rows, as state angles in radians."""
    resolution: float
    """The step to which the file rounds them."""


class _Digits:
    """Writers keep a fixed number of decimals or of significant digits, and may drop zeros."""

    def __init__(self) -> None:
        self._decimals = self._significant = self._leading = 0

    def observe(self, value: Decimal) -> None:
        _, digits, exponent = value.as_tuple()
        self._decimals = max(self._decimals, -int(exponent))
        self._significant = max(self._significant, len(digits))
        self._leading = max(self._leading, value.adjusted() + 1 if value else 0)

    @property
    def resolution(self) -> float:
        return 10.0 ** max(-self._decimals, self._leading - self._significant)


def _pattern(text: str, known: Pattern | None) -> Pattern:
    if not _PATTERN.fullmatch(text.upper()):
        rule = f"is not a list of {', '.join(SETTINGS)}"
        raise MalformedError(f"column 'pattern': {shown(text)} {rule}")
    pattern = tuple(re.findall("[ZX][01]", text.upper()))
    if len(pattern) > MAX_PATTERN_SETTINGS:
        raise MalformedError(f"a pattern has at most {MAX_PATTERN_SETTINGS} settings")
    if known is not None and len(pattern) != len(known):
        raise MalformedError(
            f"the pattern {shown(text)} has {len(pattern)} settings, but earlier ones {len(known)}"
        )
    return pattern


def _angle(table: Table, row: Row, unit: AngleUnit) -> Decimal:
    text, value = row.cells["angle"], table.real(row, "angle")
    if text.endswith("°") and not unit.degrees:
        raise MalformedError(f"column 'angle': {shown(text)} is in degrees. Give --unit deg")
    if text.endswith("%") or abs(value) > _MAX_ANGLE:
        raise MalformedError(f"column 'angle': {shown(text)} is not an angle")
    return value


def read_measurements(stream: BinaryIO, unit: AngleUnit) -> Measurements:
    """Raises InputError on any bad row, since the row left out could be the worst one."""
    # Where spaces separate the columns, those inside a pattern must not.
    lines = ((n, text and _SPACE_IN_PATTERN.sub("_", text)) for n, text in read_lines(stream))
    table = Table(lines, Columns([["pattern"], ["angle"]]))
    angles, problems, digits = defaultdict[Pattern, list[float]](list), [], _Digits()
    for row in table:
        try:
            if row.problem:
                raise MalformedError(row.problem)
            pattern = _pattern(row.cells["pattern"], next(iter(angles), None))
            angle = _angle(table, row, unit)
        except MalformedError as error:
            problems.append(f"{place(row.number, row.line)}: {error}")
            if len(problems) == _MAX_PROBLEMS:
                break
        else:
            angles[pattern].append(float(angle) * unit.radians)
            digits.observe(angle)
    if problems:
        raise InputError("\n".join(problems))
    if not angles:
        raise InputError("there are no measurements in it")
    if missing := missing_patterns(set(angles)):
        raise InputError(f"every pattern must be measured, but these are missing: {missing}")
    return Measurements(dict(angles), digits.resolution * unit.radians)
