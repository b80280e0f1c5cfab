import gzip
import io
import json
from decimal import Decimal

import numpy as np
import pytest

from qkdpp.errors import InputError
from qkdpp.records.replay import ReadingOptions, replay
from tests.support.recordings import BLOCKS, DEVICE, HEADER, ROWS, replayed, table

JSON_LINES = "".join(json.dumps(block) + "\n" for block in BLOCKS)
CLEAN = replayed(JSON_LINES)


def savetxt(**options):
    file = io.StringIO()
    np.savetxt(file, np.array(ROWS, float), **options)
    return file.getvalue()


def grouped(separator, ending=""):
    return lambda number: f"{number:,}".replace(",", separator) + ending


def with_column(name, cell, delimiter=","):
    return table(delimiter, header=[name, *HEADER], rows=[[cell, *row] for row in ROWS])


def with_cell(text, column="x_errors_vacuum", delimiter=";", number=str):
    rows = [[number(cell) for cell in row] for row in ROWS]
    rows[1][HEADER.index(column)] = text
    return table(delimiter, rows=rows)


SAVED = {
    "plain": table(),
    "BOM": table().encode("utf-8-sig"),
    "UTF-16": table("\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "cp1252": with_column("T (°C)", "µ").encode("cp1252"),
    "old Mac": table(end="\r"),
    "gzip": gzip.compress(table(";").encode("utf-16")),
    "JSON Lines from PowerShell": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "gzipped JSON Lines": gzip.compress(JSON_LINES.encode()),
    "aligned": table("   ", lambda n: f"{n:>16}"),
    "sep=": "sep=;\r\n" + table(";"),
    "sep= of another kind": "sep=:\n" + table(":"),
    "titles": 'Night run, 1e12 pulses; "lab 2\n[setup]\n\n' + table(),
    "units": table(rows=[["-", *["(counts)"] * 11], *ROWS]),
    "blank rows": table(end="\n,,,,\n\n"),
    "comments": table(end="\n# realigned, again\n"),
    "trailing delimiters": table(end=",\n"),
    "title case": table(header=[name.replace("_", " ").title() for name in HEADER]),
    "spaces twice over": table(" ", header=[name.replace("_", " ") for name in HEADER]),
    "quoted": table(header=[f'"{name}"' for name in HEADER], number='"{}"'.format),
    "a note over two lines": with_column("note", '"a, ""b""\nc"'),
    "pandas index": with_column("", 0),
    "R index": table(" ", rows=[[f'"{at}"', *row] for at, row in enumerate(ROWS, 1)]),
    "no block column": table(header=HEADER[1:], rows=[row[1:] for row in ROWS]),
    "joined logs": table(rows=ROWS[:2])
    + "\ufeff"
    + table(header=HEADER[::-1], rows=[row[::-1] for row in ROWS[2:]]),
    "savetxt": savetxt(header=" ".join(HEADER)),
    "savetxt with commas": savetxt(header=",".join(HEADER), delimiter=","),
    "savetxt with a comma header": savetxt(header=", ".join(HEADER)),
    "floats": table(number="{:.1f}".format),
    "three decimals": table(number="{:.3f}".format),
    "LabVIEW in Germany": table("\t", "{},000000".format),
    "shortest exponents": table(number=lambda n: f"{Decimal(n).normalize():e}"),
    "thousands": table(number=lambda n: f'"{n:,}"'),
    "German thousands": table(";", grouped(".")),
    "German thousands and decimals": table(";", grouped(".", ",00")),
    "Swiss thousands": table(";", grouped("'")),
    "French thousands": table(";", grouped("\u202f")),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_saved_gives_the_clean_files_decisions(name):
    assert CLEAN[0].status == "key"
    assert replayed(SAVED[name]) == CLEAN


@pytest.mark.parametrize("text", ["1200.0", "1200,000000", "1.2e+03", "1.2E+3", "1 200", '="1200"'])
def test_a_count_written_otherwise(text):
    assert replayed(with_cell(text)) == replayed(with_cell("1200"))


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("1.200", "x_errors_vacuum", "may mean 1.2 or 1200"),
        ("12,000", "x_errors_vacuum", "may mean 12 or 12000"),
        ("3.99E+09", "z_detections_signal", "has been rounded"),
        ("7.35259e+09", "z_detections_signal", "has been rounded"),
        ("7.3525885e+09", "z_detections_signal", "has been rounded"),
        ("1.23E+04", "x_errors_decoy", "has been rounded"),
        ("1.68258E+11", "sifted", "has been rounded"),
        ("12.5", "x_errors_vacuum", "is not a count"),
        ("-1", "x_errors_vacuum", "is not a count"),
        ("1e999", "pulses", "is not a count"),
        ("1,20,0", "x_errors_vacuum", "is not a number"),
        ("NaN", "x_errors_vacuum", "is not a number"),
        ("#N/A", "block", "is not a number"),
        ("", "x_errors_vacuum", "is empty"),
    ],
)
def test_a_doubtful_cell_is_named_by_row_and_column_and_the_rest_go_on(text, column, cause):
    first, bad, *rest = replayed(with_cell(text, column))
    assert (bad.status, bad.reason, bad.key_bits) == ("rejected", "malformed", 0)
    assert bad.detail.startswith(f"row 2 (line 3): column {column!r}")
    assert cause in bad.detail
    assert [first, *rest] == [CLEAN[0], *CLEAN[2:]]


def test_the_last_row_can_settle_the_first():
    def errors(last_row, **options):
        rows = [[*ROWS[0][:-1], "1.000"], ROWS[1], [*ROWS[2][:-1], last_row]]
        counts = replayed(table(";", rows=rows), **options)[0].counts
        return counts and counts["x_errors"]["vacuum"]

    assert (errors("5.0"), errors("5,0"), errors("5")) == (1, 1000, None)
    assert (errors("5", decimal_mark="."), errors("5", decimal_mark=",")) == (1, 1000)


def test_a_file_that_uses_both_marks_settles_nothing():
    rows = [[*row[:-1], cell] for row, cell in zip(ROWS, ("5.0", "1.000", "5,0"), strict=False)]
    assert "may mean" in replayed(table(";", rows=rows))[1].detail


def test_exact_exponents_elsewhere_do_not_excuse_a_rounded_count():
    content = with_cell("3.99e+09", "z_detections_signal", number="{:.18e}".format)
    assert "has been rounded" in replayed(content)[1].detail


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (",".join(map(str, ROWS[1][:-1])), "11 cells, but the header has 12"),
        (",".join(f"{cell:,}" for cell in ROWS[1]), "cells, but the header has 12"),
        ('2,"1000', "a quote is not closed"),
        ("9" * 200_000, "limit of 131,072 characters"),
    ],
    ids=["short", "bare thousands", "stray quote", "long"],
)
def test_a_broken_row_loses_no_other(line, cause):
    lines = table().splitlines()
    first, bad, *rest = replayed("\n".join([*lines[:2], line, *lines[3:]]))
    assert cause in bad.detail
    assert [first, *rest] == [CLEAN[0], *CLEAN[2:]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A title\n" + table(header=["id", "sent", *HEADER[2:]]), "'pulses'.*: 'id', 'sent', 's"),
        ("A title, then\nN_mu;M_mu;E_mu\n1;2;3", "columns found are: 'N_mu', 'M_mu', 'E_mu'$"),
        (with_column("Pulses", 1), "more than one column is called 'pulses'"),
        ("", "empty"),
        (json.dumps(BLOCKS, indent=1), "one object a line"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (gzip.compress(table().encode())[:-20], "cannot read past line"),
    ],
    ids=range(7),
)
def test_an_unusable_file_says_why(content, message):
    with pytest.raises(InputError, match=message):
        replayed(content)


def test_a_line_without_end_is_refused():
    with open("/dev/zero", "rb") as endless, pytest.raises(InputError, match="does not end"):  # noqa: PTH123
        list(replay(DEVICE, endless, ReadingOptions(), print))
