"""Plans over a range of losses, under both analyses, and how they are shown."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qkdpp.analysis.link import Device
from qkdpp.analysis.source import DecoySource
from qkdpp.decision import Analysis
from qkdpp.lab.plan import Plan, plan

LABELS = {"published": "published", "tight": "tight (not peer reviewed)"}


@dataclass(frozen=True)
class Comparison:
    chosen: Plan
    other: Plan
    """What the analysis that the device file does not name would give."""


def other_analysis(device: Device) -> Analysis:
    return "tight" if device.analysis == "published" else "published"


def sweep(device: Device, pulses: int, losses: Iterable[float]) -> Iterator[Plan]:
    neighbour = None
    for loss_db in losses:
        yield (neighbour := plan(device, pulses, loss_db, neighbour))


def compare(device: Device, pulses: int, losses: list[float]) -> Iterator[Comparison]:
    other = replace(device, analysis=other_analysis(device))
    return map(Comparison, sweep(device, pulses, losses), sweep(other, pulses, losses))


def _plan_fields(analysis: Analysis, result: Plan) -> dict[str, Any]:
    best, intensities = result.device, None
    if best is not None and isinstance(best.source, DecoySource):
        intensities = {
            name: {"mean": mean, "probability": round(probability, 14)}
            for name, mean, probability in best.source.intensities
        }
    return {
        "key_bits": result.key_bits,
        "bits_per_pulse": result.bits_per_pulse,
        "analysis": analysis,
        "intensities": intensities,
        "keep_probability": best and best.keep_probability,
        "alice_z_probability": best and best.alice_z_probability,
        "bob_z_probability": best and best.bob_z_probability,
        "pulses_for_key": result.pulses_for_key,
    }


def comparison_fields(device: Device, point: Comparison) -> dict[str, Any]:
    return {
        "loss_db": point.chosen.loss_db,
        "pulses": point.chosen.pulses,
        **_plan_fields(device.analysis, point.chosen),
        "other": _plan_fields(other_analysis(device), point.other),
    }


def _settings_cells(device: Device) -> dict[str, str]:
    cells = {"keep": f"{device.keep_probability:.10g}"}
    if device.analysis == "tight":
        cells["Z basis"] = f"{device.alice_z_probability:.10g}"
    if isinstance(device.source, DecoySource):
        for name, mean, probability in device.source.intensities:
            label = name if name.isprintable() else repr(name)
            cells[f"{label}: mean, p"] = f"{mean:.8g}, {probability:.8g}"
    return cells


def _no_key(result: Plan) -> str:
    if result.pulses_for_key is None:
        return "no key, at any block size up to 1e18"
    return f"no key; blocks of {result.pulses_for_key:.2g} pulses would give some"


def comparison_table(device: Device, points: list[Comparison]) -> str:
    header = ["loss dB", "key bits", "bits/pulse", f"if {other_analysis(device)}"]
    rows = [[*header, *_settings_cells(device)]]
    for point in points:
        best, other = point.chosen, point.other
        row = [f"{best.loss_db:g}", f"{best.key_bits:,}"]
        row += [f"{each.bits_per_pulse:.3e}" if each.key_bits else "0" for each in (best, other)]
        rows.append([*row, *(_settings_cells(best.device).values() if best.device else ())])
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(len(rows[0]))]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    for at, point in enumerate(points, 1):
        if point.chosen.device is None:
            lines[at] += f"  {_no_key(point.chosen)}"
    return "\n".join(lines)


def plot_rates(device: Device, points: list[Comparison], path: Path) -> None:
    from qkdpp.plots import BLUE, GREY, new_figure, save_figure

    figure, (panel,) = new_figure()
    losses = [point.chosen.loss_db for point in points]
    curves = (
        (LABELS[device.analysis], [point.chosen for point in points], BLUE, "o-"),
        (LABELS[other_analysis(device)], [point.other for point in points], GREY, ".--"),
    )
    for label, plans, colour, style in curves:
        rates = [each.bits_per_pulse or float("nan") for each in plans]
        label += "" if any(each.key_bits for each in plans) else ": no key"
        panel.plot(losses, rates, style, color=colour, label=label, markersize=4)
    if not any(point.chosen.key_bits or point.other.key_bits for point in points):
        panel.set_ylim(1e-9, 1)
    panel.set(yscale="log", xlim=(min(losses) - 1, max(losses) + 1))
    panel.set(xlabel="channel loss (dB)", ylabel="secret bits a pulse")
    panel.set_title(
        f"{device.link}: best settings for {points[0].chosen.pulses:.3g} pulses, modelled"
    )
    panel.legend(frameon=False)
    save_figure(figure, path)
