import json
from enum import StrEnum
from math import floor
from pathlib import Path
from typing import Annotated

import typer

from qkdpp.cli.options import DeviceOption, PulsesOption, output_option, parse_loss, plot_option
from qkdpp.cli.terminal import Progress, note, note_tight
from qkdpp.device.reading import load_device
from qkdpp.errors import SettingsError

_MAX_POINTS = 10_000


class Format(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"


def _losses(text: str) -> list[float]:
    parts = [parse_loss(part) for part in text.split(":")]
    if len(parts) == 1:
        return parts
    if len(parts) != 3 or parts[0] > parts[1] or parts[2] == 0:
        raise typer.BadParameter("a sweep is FROM:TO:STEP, with FROM at most TO and STEP above 0")
    first, last, step = parts
    steps = (last - first) / step + 1e-9
    if steps >= _MAX_POINTS:
        raise typer.BadParameter(f"a sweep has at most {_MAX_POINTS:,} points")
    return [round(first + n * step, 10) for n in range(floor(steps) + 1)]


def plan(
    device: DeviceOption,
    pulses: PulsesOption,
    loss: Annotated[str, typer.Option(metavar="DB|FROM:TO:STEP", help="Channel loss.")],
    format: Annotated[Format, typer.Option(help="Of the output.")] = Format.TABLE,
    write: Annotated[
        Path | None, output_option("Save the device file with these settings.", "DEVICE")
    ] = None,
    plot: Annotated[Path | None, plot_option("Draw rate against loss.")] = None,
) -> None:
    """Find the settings that give the most key, under the device file's channel model."""
    losses, loaded = _losses(loss), load_device(device)
    if write is not None and len(losses) > 1:
        raise SettingsError("--write saves the settings for one loss; give --loss DB, not a sweep")

    from qkdpp.lab import plan_sweep
    from qkdpp.lab.plan_file import write_planned_device

    points = []
    with Progress() as progress:
        for point in plan_sweep.compare(loaded, pulses, losses):
            points.append(point)
            if format is Format.JSONL:
                with progress.hidden():
                    print(json.dumps(plan_sweep.comparison_fields(loaded, point)))
            progress.show("Planning", len(points), len(losses))
    if format is Format.TABLE:
        print(plan_sweep.comparison_table(loaded, points), flush=True)
    note_tight()
    if loaded.correlations.model == "coin" and loaded.source.names:
        note("the file's coin is for its own intensities. Work it out again for these before use")
    if plot is not None:
        plan_sweep.plot_rates(loaded, points, plot)
    if write is not None:
        write_planned_device(loaded, points[0].chosen, write)
        note(f"wrote {write}")
