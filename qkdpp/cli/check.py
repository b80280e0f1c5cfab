import textwrap
from pathlib import Path
from typing import Annotated

import typer

from qkdpp.cli.options import count_option
from qkdpp.counts import MAX_PULSES
from qkdpp.device.meaning import assumptions, describe
from qkdpp.device.reading import load_device


def check(
    device: Annotated[Path, typer.Argument(metavar="DEVICE", help="The device file.")],
    pulses: Annotated[
        int | None, count_option("The block size, if the file fixes none.", most=MAX_PULSES)
    ] = None,
) -> None:
    """Check a device file, and print what it means and assumes."""
    from qkdpp.records.formats import fact_lines

    loaded = load_device(device)
    print(fact_lines(describe(loaded, pulses)))
    print("The proof assumes:")
    for assumption in assumptions(loaded):
        print(textwrap.fill(assumption, 96, initial_indent="  - ", subsequent_indent="    "))
