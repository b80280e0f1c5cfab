"""Key, QBER and phase error by block, as SVG."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter, StrMethodFormatter

from qkdpp.plots import BLUE, GREEN, ORANGE, RED, new_figure
from qkdpp.records.summary import Spread, Summary


def chart_svg(summary: Summary) -> str:
    spans = summary.spans
    x = [float(span.first_block) for span in spans]
    by_number = summary.numbers_ascend and summary.last_block < 10**12
    if not by_number:
        x = [1.0 + index * summary.blocks_a_span for index in range(len(spans))]
    figure, (keys, rates) = new_figure(2, (10, 4.6))
    _draw(keys, x, [span.key_bits for span in spans], GREEN, "key bits")
    _draw(rates, x, [span.phase_error for span in spans], ORANGE, "phase-error bound")
    _draw(rates, x, [span.qber for span in spans], BLUE, "QBER")
    if aborted := [at for at, span in zip(x, spans, strict=True) if span.aborts]:
        keys.plot(aborted, [0] * len(aborted), "x", color=RED, ms=5, clip_on=False, label="aborted")
    keys.set_ylim(0, max(1, 1.1 * max(span.key_bits.most for span in spans)))
    rates.set_ylim(bottom=0)
    keys.yaxis.set_major_formatter(EngFormatter())
    rates.yaxis.set_major_formatter(PercentFormatter(1))
    rates.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    rates.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    rates.set_xlabel("block" if by_number else "block, in the order of the file")
    for panel in (keys, rates):
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderpad=0)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "<svg" + svg.getvalue().partition("<svg")[2]


def _draw(panel: Axes, x: list[float], spreads: list[Spread], colour: str, label: str) -> None:
    least, mean, most = np.array([spread.summary() for spread in spreads]).T
    panel.fill_between(x, least, most, color=colour, alpha=0.25, linewidth=0)
    panel.plot(x, mean, ".-" if len(x) <= 150 else "-", color=colour, linewidth=1.2, label=label)
