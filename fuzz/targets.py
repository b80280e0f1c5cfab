"""Each target takes any bytes, and raises only where qkdpp has a bug."""

import io
import json
from contextlib import suppress
from pathlib import Path

import msgpack

from qkdpp import Counts, DeviceError, MalformedError, decide, load_device
from qkdpp.device.meaning import describe
from qkdpp.device.reading import parse_device
from qkdpp.errors import InputError
from qkdpp.records import formats
from qkdpp.records.replay import ReadingOptions, replay
from qkdpp.service.rules import Rules, Unsaved
from qkdpp.wire.answers import rejection
from qkdpp.wire.codec import decode_decision, decode_report, encode
from qkdpp.wire.report import MalformedReportError

VECTORS = Path(__file__).parents[1] / "tests" / "data" / "vectors"
DEVICE = load_device(VECTORS / "table.toml")
BLOCKS = (VECTORS / "table.jsonl").read_text().splitlines()
FIELDS = json.loads(BLOCKS[0])


def report(data):
    try:
        decoded = decode_report(data, DEVICE.link)
    except MalformedReportError as bad:
        answer = rejection(DEVICE.link, bad.run, bad.block, bad.party, "malformed", str(bad))
    else:
        answer = Rules(lambda block: None, decoded.party, 1).receive(decoded, DEVICE, 0)
    decision = answer.final.decision if isinstance(answer, Unsaved) else answer
    assert decode_decision(encode(decision)) == decision
    assert len(decision.detail) < 2000


def device(data):
    try:
        parsed = parse_device(data)
    except DeviceError:
        return
    describe(parsed)
    names, (z_share, x_share) = parsed.source.names, parsed.basis_shares
    pulses = parsed.pulses or 10**12
    kept = pulses * parsed.keep_probability / 100

    def tally(total):
        shares = [each.probability for each in parsed.source.intensities] if names else []
        return {name: int(total * p) for name, p in zip(names, shares, strict=True)} or int(total)

    with suppress(MalformedError):
        counts = Counts(
            pulses=pulses,
            sifted=pulses // 100,
            z_detections=tally(kept * z_share),
            x_detections=tally(kept * x_share),
            x_errors=tally(kept * x_share / 100),
        )
        decision = decide(parsed, counts)
        json.dumps(decision.to_fields(), allow_nan=False)
        assert decision.key_bits <= counts.totals[0]


def recording(data):
    with suppress(InputError):
        for decision in replay(DEVICE, io.BytesIO(data), ReadingOptions(), lambda note: None):
            for line_of in (formats.table_line, formats.json_line, formats.csv_line):
                line_of(decision).encode()


def seeds(target):
    identity = {"v": 1, "link": DEVICE.link, "run": "r", "party": "alice"}
    if target == "report":
        extra = {"device": DEVICE.sha256, "more": [{"a": 1.5}, b"x", None]}
        return [msgpack.packb(identity | json.loads(line) | extra) for line in BLOCKS]
    if target == "device":
        return [path.read_bytes() for path in VECTORS.glob("*.toml")]
    table = formats.recording_csv_header(DEVICE)
    table += formats.recording_csv_line(DEVICE, 1, Counts.from_fields(FIELDS))
    german = "sep=;\n" + table.replace(",", ";").replace("000", ".000")
    rates = table.replace("x_errors", "x_qber")
    paired = "\n".join(json.dumps(identity | FIELDS | {"party": p}) for p in ("alice", "bob"))
    return [text.encode() for text in (table, german, rates, table.replace(",", " "), paired)]
