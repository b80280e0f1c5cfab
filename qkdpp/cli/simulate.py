import sys
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from qkdpp.cli.options import (
    DecisionsOption,
    DeviceOption,
    PulsesOption,
    ReportsOption,
    count_option,
    parse_loss,
    parse_run,
    seconds_option,
)
from qkdpp.cli.terminal import Progress, note
from qkdpp.device.reading import load_device
from qkdpp.errors import SettingsError
from qkdpp.wire.frames import DEFAULT_DECISIONS, DEFAULT_REPORTS
from qkdpp.wire.keys import load_key


class Format(StrEnum):
    JSONL = "jsonl"
    CSV = "csv"


def simulate(
    device: DeviceOption,
    pulses: PulsesOption,
    loss: Annotated[float, typer.Option(parser=parse_loss, metavar="DB", help="Channel loss.")],
    blocks: Annotated[int, count_option("Blocks to draw.", metavar="K")] = 1,
    seed: Annotated[int | None, count_option("Repeats a draw.", least=0, metavar="S")] = None,
    format: Annotated[Format, typer.Option(help="Of the output.")] = Format.JSONL,
    send: Annotated[
        bool, typer.Option("--send", help="Report them to a daemon, and print its decisions.")
    ] = False,
    events: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write one block's alice.npy and bob.npy.")
    ] = None,
    keys: Annotated[Path | None, typer.Option(metavar="DIR", help="The daemon's keys.")] = None,
    run: Annotated[
        str | None, typer.Option(parser=parse_run, metavar="NAME", help="By default a new one.")
    ] = None,
    reports: ReportsOption = DEFAULT_REPORTS,
    decisions: DecisionsOption = DEFAULT_DECISIONS,
    timeout: Annotated[float, seconds_option("The wait for each decision.")] = 10,
) -> None:
    """Draw simulated blocks from the channel model."""
    import numpy as np

    from qkdpp.lab.controllers import ControllerPair, simulated_run
    from qkdpp.lab.events import write_events
    from qkdpp.lab.simulate import draw_block
    from qkdpp.records import formats

    loaded, random = load_device(device), np.random.default_rng(seed)
    if loaded.pulses not in (None, pulses):
        note(f"the device file fixes pulses = {loaded.pulses:,}, so these blocks will abort")
    if events is not None:
        if send or blocks > 1:
            raise SettingsError("--events writes one block for distill: drop --send and --blocks")
        with Progress() as progress:
            detections = write_events(
                events, loaded, pulses, loss, seed, lambda n: progress.show("Simulating", n, pulses)
            )
        note(f"wrote {pulses:,} simulated pulses and {detections:,} detections to {events}")
        return
    drawn = ((n, draw_block(loaded, pulses, loss, random)) for n in range(1, blocks + 1))
    csv, write = format is Format.CSV, sys.stdout.write
    if send:
        key, run = None if keys is None else load_key(keys, loaded.link), run or simulated_run()
        write(formats.CSV_HEADER if csv else "")
        with closing(ControllerPair(loaded, key, reports, decisions)) as pair:
            for block, counts in drawn:
                decision = pair.report(run, block, counts, timeout)
                write(formats.csv_line(decision) if csv else formats.json_line(decision))
                sys.stdout.flush()
    elif csv:
        write(formats.recording_csv_header(loaded))
        sys.stdout.writelines(formats.recording_csv_line(loaded, *each) for each in drawn)
    else:
        sys.stdout.writelines(formats.recording_json_line(*each) for each in drawn)
