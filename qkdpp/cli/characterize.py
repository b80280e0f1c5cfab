from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from qkdpp.cli.inputs import data_file
from qkdpp.cli.options import plot_option
from qkdpp.cli.terminal import note


class Unit(StrEnum):
    RAD = "rad"
    DEG = "deg"


def characterize(
    measurements: Annotated[
        str,
        typer.Argument(metavar="MEASUREMENTS", help="CSV with the columns pattern and angle."),
    ],
    unit: Annotated[Unit, typer.Option(help="Of the angles.")] = Unit.RAD,
    bloch: Annotated[
        bool, typer.Option("--bloch", help="They are Bloch-sphere angles: twice the state angle.")
    ] = False,
    plot: Annotated[Path | None, plot_option("Draw each lag's spread.")] = None,
) -> None:
    """Turn measured encoder angles into a [correlations] table that errs on the safe side."""
    from qkdpp.lab import characterize as model
    from qkdpp.lab.angles import AngleUnit, read_measurements
    from qkdpp.lab.encoder_fit import fit_encoder

    angle_unit = AngleUnit(unit is Unit.DEG, bloch)
    with data_file(measurements, plot) as stream:
        measured = read_measurements(stream, angle_unit)
        model.check_unit(measured, angle_unit)
    fit = fit_encoder(measured)
    print(model.correlations_toml(fit), flush=True)
    if not model.is_additive(fit):
        note(model.why_states(fit))
    if plot is not None:
        model.plot_spreads(fit, plot)
