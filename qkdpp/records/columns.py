"""Recorded blocks as a table: which columns give which counts."""

from collections.abc import Iterator, Sequence
from decimal import ROUND_HALF_UP, Context
from typing import Any

from qkdpp.analysis.link import Device
from qkdpp.counts import TALLY_FIELDS, Counts
from qkdpp.errors import MalformedError, SettingsError, shown
from qkdpp.records.record import Record
from qkdpp.textfiles.decoding import Line
from qkdpp.textfiles.header import Columns, fold
from qkdpp.textfiles.numbers import Mark
from qkdpp.textfiles.rows import Row
from qkdpp.textfiles.table import Table
from qkdpp.textfiles.toml import near_match
from qkdpp.wire.report import checked_party

_LEFT_OUT = frozenset(("", "nan", "na", "n/a", "null", "none"))
_EXACT = Context(prec=150, rounding=ROUND_HALF_UP)


def tally_column(field: str, intensity: str | None) -> str:
    return field if intensity is None else f"{field}_{intensity}"


def intensity_names(device: Device) -> Sequence[str | None]:
    """A single-photon source has one count of each kind, with no name."""
    return device.source.names or (None,)


class Layout:
    """The columns behind each field: its own name, or those that `--map FIELD=A+B` gives it."""

    def __init__(self, device: Device, maps: Sequence[str]) -> None:
        self._intensities = intensity_names(device)
        self._needs_sifted = device.keep_probability < 1
        self._rates = [tally_column("x_qber", name) for name in self._intensities]
        tallies = [tally_column(kind, name) for kind in TALLY_FIELDS for name in self._intensities]
        fields = ["block", "run", "party", "pulses", "sifted", "ec_bits", *tallies, *self._rates]
        self._sources = {field: [field] for field in fields}
        self._mapped: list[str] = []
        for text in maps:
            self._map(text)
        for name in self._intensities:
            pair = [tally_column("x_errors", name), tally_column("x_qber", name)]
            if set(pair) <= set(self._mapped):
                raise SettingsError(f"--map gives both {pair[0]} and {pair[1]}; choose one")
            if set(pair) & set(self._mapped):
                del self._sources[next(field for field in pair if field not in self._mapped)]

    def _map(self, text: str) -> None:
        name, _, right = text.partition("=")
        columns = [column.strip() for column in right.split("+")]
        if not all(columns):
            raise SettingsError(f"--map {shown(text)}: write FIELD=COLUMN or FIELD=COLUMN+COLUMN")
        similar = (field for field in self._sources if fold(field) == fold(name))
        field = name if name in self._sources else next(similar, None)
        if field is None:
            hint = near_match(name, self._sources)
            raise SettingsError(f"--map {shown(text)}: unknown field. {hint}")
        if field in self._mapped or len(set(map(fold, columns))) < len(columns):
            raise SettingsError(f"--map {shown(text)}: a field or a column is given twice")
        if len(columns) > 1 and field in ("block", "run", "party", *self._rates):
            raise SettingsError(f"--map {shown(text)}: only counts can be summed")
        # A mapped `Pulses` is the column `pulses`, not a second one that folds to the same name.
        known = {fold(column): column for each in self._sources.values() for column in each}
        self._sources[field] = [
            column if column in self._sources else known.get(fold(column), column)
            for column in columns
        ]
        self._mapped.append(field)

    def columns(self) -> Columns:
        choices = [[field] for field in ("pulses", "sifted")[: 1 + self._needs_sifted]]
        for name in self._intensities:
            choices += [[tally_column(kind, name)] for kind in ("z_detections", "x_detections")]
            choices.append([tally_column("x_errors", name), tally_column("x_qber", name)])
        required = [group for group in choices if not set(group) & set(self._mapped)]
        required += [[column] for field in self._mapped for column in self._sources[field]]
        return Columns(required, [column for each in self._sources.values() for column in each])

    def fill(self, record: Record, table: Table, row: Row) -> None:
        """Raises MalformedError, naming the column."""
        if self._text(row, "block"):
            record.block = self._count(table, row, "block", exact=False)
        record.run = self._text(row, "run")
        if party := self._text(row, "party"):
            record.party = checked_party(party.lower())
        fields: dict[str, Any] = {"pulses": self._count(table, row, "pulses", exact=False)}
        if self._needs_sifted or self._text(row, "sifted"):
            fields["sifted"] = self._count(table, row, "sifted")
        if self._text(row, "ec_bits"):
            fields["ec_bits"] = self._count(table, row, "ec_bits", exact=False)
        z, x, errors = {}, {}, {}
        for name in self._intensities:
            z[name] = self._count(table, row, tally_column("z_detections", name))
            x[name] = self._count(table, row, tally_column("x_detections", name))
            errors[name] = self._errors(table, row, name, x[name])
        for kind, tally in zip(TALLY_FIELDS, (z, x, errors), strict=True):
            fields[kind] = tally.get(None, tally)
        record.counts = Counts.from_fields(fields)

    def _text(self, row: Row, field: str) -> str | None:
        """The field's text, or None where it is left out."""
        texts = (row.cells.get(column, "") for column in self._sources[field])
        return next((text for text in texts if text.lower() not in _LEFT_OUT), None)

    def _count(self, table: Table, row: Row, field: str, *, exact: bool = True) -> int:
        return sum([table.count(row, column, exact=exact) for column in self._sources[field]])

    def _errors(self, table: Table, row: Row, intensity: str | None, detections: int) -> int:
        field = tally_column("x_errors", intensity)
        if field in self._sources and self._sources[field][0] in row.cells:
            return self._count(table, row, field)
        field = tally_column("x_qber", intensity)
        if detections == 0 and (self._text(row, field) or "#").startswith("#"):
            return 0  # A rate of 0/0 is saved as nothing, NaN or #DIV/0!.
        (column,) = self._sources[field]
        rate = table.real(row, column)
        if not 0 <= rate <= 1:
            raise MalformedError(f"column {column!r}: {rate} is not a rate from 0 to 1")
        return int(_EXACT.to_integral_value(_EXACT.multiply(rate, detections)))


def read_table(lines: Iterator[Line], layout: Layout, mark: Mark | None) -> Iterator[Record]:
    table = Table(lines, layout.columns(), mark)
    for row in table:
        record = Record(row.number, row.line)
        try:
            if row.problem:
                raise MalformedError(row.problem)
            layout.fill(record, table, row)
        except MalformedError as error:
            record.refuse(error)
        yield record
