"""One point of `plan`, from no neighbour, against `decide`."""

import csv
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.harness import EXAMPLE_DEVICE, Scoreboard, seconds
from qkdpp import decide, load_device
from qkdpp.lab.channel import expected_counts
from qkdpp.lab.figures import paper_device
from qkdpp.lab.plan_sweep import compare

_TARGETS = Path(__file__).parents[1] / "tests" / "data" / "plan-targets.csv"
_CALLS = 10_000


def run(folder: Path, board: Scoreboard) -> None:
    example = load_device(EXAMPLE_DEVICE)
    counts = expected_counts(example, 10**10, 10)
    baseline = min(
        seconds(lambda: [decide(example, counts) for _ in range(_CALLS)]) for _ in range(5)
    )
    times = []
    for row in csv.DictReader(_TARGETS.read_text().splitlines()):
        device = paper_device(row["source"], float(row["delta_1"]))
        channel = replace(device.channel, misalignment=float(row["misalignment"]))
        device = replace(device, analysis=row["analysis"], channel=channel)
        point = partial(compare, device, int(float(row["pulses"])), [float(row["loss_db"])])
        times.append(min(seconds(lambda point=point: list(point())) for _ in range(3)))
    how = (
        f"{max(times) * 1e3:.0f} ms for both analyses at the slowest of {len(times)} points "
        f"(median {median(times) * 1e3:.0f} ms), against {baseline / _CALLS * 1e6:.1f} µs"
    )
    board.record("a point, in decide calls", max(times) / baseline * _CALLS, how, most=_CALLS)
