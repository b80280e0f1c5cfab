"""The figures in the docs, from the channel model: python -m qkdpp.lab.figures FOLDER."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from qkdpp.analysis.correlations import Exponential
from qkdpp.analysis.link import Device
from qkdpp.analysis.source import SinglePhotonSource
from qkdpp.decision import Analysis
from qkdpp.device.reading import parse_device
from qkdpp.lab.plan import plan
from qkdpp.lab.plan_sweep import LABELS, sweep
from qkdpp.plots import BLUE, GREEN, ORANGE, new_figure, save_figure

_DECAY = 6.35
_ANALYSES: tuple[Analysis, ...] = ("published", "tight")
# The paper's channel and budget are the defaults. The settings are only there to be replaced.
_PAPER_LINK = b"""
format = 1
link = "paper"
protocol.keep_probability = 0.9
correlations.model = "none"
[source.intensities]
signal = { mean = 0.5, probability = 0.8 }
decoy = { mean = 0.1, probability = 0.1 }
vacuum = { mean = 0, probability = 0.1 }
"""
_LOSSES = [step / 2 for step in range(121)]
_RATE = "secret bits a pulse"


def paper_device(source: str, delta_1: float, length: int | None = None) -> Device:
    device = replace(parse_device(_PAPER_LINK), correlations=Exponential(delta_1, _DECAY, length))
    return device if source == "decoy" else replace(device, source=SinglePhotonSource())


def rates(device: Device, pulses: int, losses: Sequence[float]) -> list[float]:
    """Bits a pulse with the best settings for each loss, up to the first that gives none."""
    found: list[float] = []
    for result in sweep(device, pulses, losses):
        if not result.key_bits:
            break
        found.append(result.bits_per_pulse)
    return found


def analysis_rate(analysis: Analysis, pulses: int, loss_db: float) -> float:
    """For a decoy source with Δ_1 = 1e-3 and 1% misalignment."""
    device = paper_device("decoy", 1e-3)
    device = replace(device, analysis=analysis, channel=replace(device.channel, misalignment=0.01))
    return plan(device, pulses, loss_db).bits_per_pulse


def analysis_table() -> str:
    lines = ["| Pulses | Loss | Published | Tight (not peer reviewed) |", "|---|---|---|---|"]
    for power, loss_db in ((8, 10), (9, 10), (10, 20), (12, 20), (12, 30)):
        found = (analysis_rate(analysis, 10**power, loss_db) for analysis in _ANALYSES)
        cells = " | ".join(
            f"{rate:.1e}".replace("e-0", "e-") if rate else "no key" for rate in found
        )
        lines.append(f"| 1e{power} | {loss_db} dB | {cells} |")
    return "\n".join(lines)


def _curve(panel: Axes, device: Device, pulses: int, style: str, colour: str, label: str) -> None:
    found = rates(device, pulses, _LOSSES)
    panel.semilogy(_LOSSES[: len(found)], found, style, color=colour, label=label, linewidth=1.3)
    panel.set(xlabel="channel loss (dB)", ylabel=_RATE)


def _correlation_lengths(panel: Axes, source: str) -> None:
    _curve(panel, paper_device(source, 0), 10**12, "-.", "black", "no correlations")
    for delta_1, style in ((1e-3, "-"), (1e-2, "--")):
        for length, colour in ((1, GREEN), (5, ORANGE), (None, BLUE)):
            label = f"$Δ_1$ = {delta_1:g}, $l_c$ = {length or '∞'}"
            _curve(panel, paper_device(source, delta_1, length), 10**12, style, colour, label)
    panel.set_title(f"A {source} source, $10^{{12}}$ pulses, published analysis (modelled)")


def _sources(panel: Axes) -> None:
    for delta_1, colour in ((1e-3, BLUE), (1e-2, ORANGE), (1e-1, GREEN)):
        for source, style in (("decoy", "-"), ("single-photon", ":")):
            label = f"{source}, $Δ_1$ = {delta_1:g}"
            _curve(panel, paper_device(source, delta_1), 10**16, style, colour, label)
    panel.set_title("Both sources, $10^{16}$ pulses, $l_c$ = ∞, published analysis (modelled)")


def _analyses(panel: Axes) -> None:
    sizes = [round(size) for size in np.logspace(6, 16, 81)]
    for loss_db, colour in ((10, BLUE), (20, ORANGE), (30, GREEN)):
        for analysis, style in zip(_ANALYSES, ("-", "--"), strict=True):
            found = [analysis_rate(analysis, size, loss_db) or np.nan for size in sizes]
            panel.loglog(
                sizes, found, style, color=colour, label=f"{loss_db} dB, {LABELS[analysis]}"
            )
    panel.set(xlabel="pulses in a block", ylabel=_RATE, ylim=(1e-8, 0.05))
    panel.set_title("A decoy source, $Δ_1$ = 0.001, 1% misalignment (modelled)")


def draw_all(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("decoy", "single-photon", "sources", "analyses"):
        figure, (panel,) = new_figure()
        if name == "sources":
            _sources(panel)
        elif name == "analyses":
            _analyses(panel)
        else:
            _correlation_lengths(panel, name)
        panel.legend(frameon=False, fontsize=8, ncols=1 + (name == "analyses"))
        save_figure(figure, folder / f"{name}.png")


if __name__ == "__main__":
    draw_all(Path(sys.argv[1]))
    print(analysis_table())
