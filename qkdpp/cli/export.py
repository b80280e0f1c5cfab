import sys
from contextlib import closing
from typing import Annotated

import typer

from qkdpp.cli.options import StateOption
from qkdpp.cli.terminal import note
from qkdpp.errors import MalformedError


def export(
    state: StateOption,
    link: Annotated[str | None, typer.Option(metavar="NAME", help="Only this link.")] = None,
) -> None:
    """Print the journal's decisions as JSON lines, oldest first. The daemon may be running."""
    from qkdpp.records.formats import json_line
    from qkdpp.service.history import History

    found = damaged = 0
    with closing(History(state)) as history:
        for entry in history.entries():
            if link not in (None, entry.link):
                continue
            found += 1
            try:
                sys.stdout.write(json_line(entry.decision()))
            except MalformedError as error:
                damaged += 1
                note(f"left out {entry.label()}: {error}")
    if not found:
        note("the journal has no decisions" + (f" for the link {link!r}" if link else ""))
    if damaged:
        raise typer.Exit(1)
