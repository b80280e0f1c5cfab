import io

from qkdpp import load_device
from qkdpp.records.replay import ReadingOptions, replay
from tests.support.data import blocks_of, vector

DEVICE = load_device(vector("table"))
BLOCKS = blocks_of("table")[:4]
KINDS = ("z_detections", "x_detections", "x_errors")
NAMES = ("signal", "decoy", "vacuum")
HEADER = ["block", "pulses", "sifted", *(f"{kind}_{name}" for kind in KINDS for name in NAMES)]
ROWS = [
    [block["block"], block["pulses"], block["sifted"], *(block[k][n] for k in KINDS for n in NAMES)]
    for block in BLOCKS
]


def table(delimiter=",", number=str, header=HEADER, rows=ROWS, end="\n"):
    lines = [header, *([number(cell) for cell in row] for row in rows)]
    return "".join(delimiter.join(line) + end for line in lines)


def replayed(content, device=DEVICE, notes=None, **options):
    stream = io.BytesIO(content if isinstance(content, bytes) else content.encode())
    note = [].append if notes is None else notes.append
    return list(replay(device, stream, ReadingOptions(**options), note))
