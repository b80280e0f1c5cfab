"""Decisions and counts as lines of text."""

import csv
import io
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from pydantic_core import to_json

from qkdpp.analysis.link import Device
from qkdpp.counts import TALLY_FIELDS, Counts
from qkdpp.decision import Decision
from qkdpp.records.columns import intensity_names, tally_column

_CSV_FIELDS = [field.name for field in fields(Decision) if field.name != "counts"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

TABLE_HEADER = (
    f"{'block':>8}  {'status':<8}{'key bits':>16}{'sifted bits':>17}{'QBER':>8}"
    f"{'phase error':>13}  reason\n"
)


def table_line(decision: Decision) -> str:
    sifted, qber, phase = decision.sifted_key_bits, decision.qber, decision.phase_error
    why = f"  {decision.reason}: {decision.detail}" if decision.reason else ""
    return (
        f"{decision.block:8}  {decision.status:8}{decision.key_bits:16,}"
        f" {'-' if sifted is None else format(sifted, ','):>16}"
        f"{'-' if qber is None else format(qber, '.2%'):>8}"
        f"{'-' if phase is None else format(phase, '.2%'):>13}{why}\n"
    )


def json_line(decision: Decision) -> str:
    values = decision.to_fields()
    if decision.reason is not None:
        values["reason"] = str(decision.reason)
    return to_json(values).decode() + "\n"


def _csv_line(values: Iterable[Any]) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    cells = [
        f"'{each}"
        if isinstance(each, str) and each.lstrip(" ").startswith(_FORMULA_STARTS)
        else each
        for each in values
    ]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


CSV_HEADER = _csv_line(_CSV_FIELDS)


def csv_line(decision: Decision) -> str:
    return _csv_line([getattr(decision, name) for name in _CSV_FIELDS])


def recording_csv_header(device: Device) -> str:
    tallies = [
        tally_column(kind, name) for kind in TALLY_FIELDS for name in intensity_names(device)
    ]
    return _csv_line(["block", "pulses", "sifted", *tallies])


def recording_csv_line(device: Device, block: int, counts: Counts) -> str:
    tallies = [getattr(counts, kind) for kind in TALLY_FIELDS]
    names = intensity_names(device)
    cells = [tally if name is None else tally[name] for tally in tallies for name in names]
    return _csv_line([block, counts.pulses, counts.sifted, *cells])


def recording_json_line(block: int, counts: Counts) -> str:
    return to_json({"block": block, **counts.to_fields()}).decode() + "\n"


def fact_lines(facts: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in facts) + 2
    return "".join(f"{label:{width}}{value}\n" for label, value in facts)
