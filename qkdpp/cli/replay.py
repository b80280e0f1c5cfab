import io
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from qkdpp.cli.inputs import data_file
from qkdpp.cli.options import DecimalMark, DeviceOption, count_option, output_option
from qkdpp.cli.terminal import Progress, note, note_if_tight
from qkdpp.device.reading import load_device
from qkdpp.errors import InputError


class Format(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"
    CSV = "csv"


class _Pump(io.RawIOBase):
    """The input, which writes the pending output before each read, since a read may block."""

    def __init__(self, stream: Any, progress: Progress) -> None:
        self.pending: list[str] = []
        self._stream, self._progress = stream, progress
        self._size, self._done = os.fstat(stream.fileno()).st_size, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._size or self._progress.due():
            self.write_pending()
            self._progress.show("Replaying", self._done, self._size or None)
        data = self._stream.read1(len(buffer))
        buffer[: len(data)] = data
        self._done += len(data)
        return len(data)

    def add(self, line: str) -> None:
        self.pending.append(line)
        if len(self.pending) >= 5000:
            self.write_pending()

    def write_pending(self) -> None:
        with self._progress.hidden():
            sys.stdout.write("".join(self.pending))
        self.pending.clear()


def replay(
    device: DeviceOption,
    blocks: Annotated[
        str, typer.Argument(metavar="BLOCKS", help="JSON Lines or CSV; - is standard input.")
    ],
    format: Annotated[Format, typer.Option(help="Of the output.")] = Format.TABLE,
    maps: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="FIELD=COLUMN[+COLUMN]", help="Where a field is in a CSV."),
    ] = None,
    merge: Annotated[int, count_option("Sum every K rows into one block.", metavar="K")] = 1,
    report: Annotated[Path | None, output_option("Also write an HTML page.", "FILE.html")] = None,
    decimal: Annotated[
        DecimalMark | None, typer.Option(help="The decimal mark, where a CSV does not show it.")
    ] = None,
    any_device: Annotated[
        bool, typer.Option("--any-device", help="Take rows that name another link or device file.")
    ] = False,
) -> None:
    """Decide recorded blocks, as the daemon would have."""
    from qkdpp.records import formats
    from qkdpp.records.replay import ReadingOptions
    from qkdpp.records.replay import replay as decisions_of
    from qkdpp.records.summary import Summary
    from qkdpp.records.totals import Totals

    loaded = load_device(device)
    note_if_tight(loaded)
    mark: Any = {DecimalMark.POINT: ".", DecimalMark.COMMA: ",", None: None}[decimal]
    options = ReadingOptions(maps or (), merge, mark, any_device)
    header, line_of = {
        Format.TABLE: (formats.TABLE_HEADER, formats.table_line),
        Format.JSONL: ("", formats.json_line),
        Format.CSV: (formats.CSV_HEADER, formats.csv_line),
    }[format]
    totals, notes = Totals(), list[str]()
    summary = Summary(loaded) if report else None
    with data_file(blocks, report) as stream, Progress() as progress:
        pump = _Pump(stream, progress)
        try:
            for decision in decisions_of(loaded, io.BufferedReader(pump), options, notes.append):
                pump.add(header + line_of(decision))
                header = ""
                totals.add(decision)
                if summary is not None:
                    summary.add(decision)
        finally:
            pump.write_pending()
        if not (totals.blocks or totals.rejected or notes):
            raise InputError("there are no blocks in it")

    if format is Format.TABLE:
        print(f"\n{formats.fact_lines(totals.facts())}", end="", flush=True)
    elif totals.rejected:
        notes.append(f"{totals.rejected:,} row(s) were rejected; each one's detail says why")
    for text in notes:
        note(text)
    if report is not None and summary is not None:
        from qkdpp.records.report import render_report

        name = "standard input" if blocks == "-" else Path(blocks).name
        report.write_text(render_report(name, totals, summary, notes), "utf-8", "replace")
    if totals.rejected:
        raise typer.Exit(1)
