"""The daemon's baseline: check tags, store rows with one synced commit a batch, and answer."""

import hmac
import json
import sqlite3
import sys
from pathlib import Path

import msgpack
import zmq


def main(database: str, keys: str) -> None:
    key_of = {
        f"report/{path.stem}/".encode(): bytes.fromhex(path.read_text())
        for path in Path(keys).glob("*.key")
    }
    journal = sqlite3.connect(database)
    journal.execute("PRAGMA journal_mode = WAL")
    journal.execute("PRAGMA synchronous = FULL")
    journal.execute("CREATE TABLE blocks (link, run, block, body, PRIMARY KEY (link, run, block))")
    context = zmq.Context()
    reports, decisions = context.socket(zmq.SUB), context.socket(zmq.PUB)
    reports.subscribe(b"")
    ports = {"event": "listening", "metrics": ""}
    for name, socket in (("reports", reports), ("decisions", decisions)):
        socket.bind("tcp://127.0.0.1:*")
        ports[name] = socket.get_string(zmq.LAST_ENDPOINT)
    print(json.dumps(ports), file=sys.stderr, flush=True)

    waiting = set()
    while reports.poll():
        batch = []
        for _ in range(512):
            try:
                topic, body, tag = reports.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                break
            if not hmac.compare_digest(tag, hmac.digest(key_of[topic], topic + body, "sha256")):
                continue
            report = msgpack.unpackb(body)
            block = (report["link"], report["run"], report["block"])
            if block in waiting:
                waiting.remove(block)
                batch.append((*block, body))
            else:
                waiting.add(block)
        if batch:
            with journal:
                journal.executemany("INSERT OR IGNORE INTO blocks VALUES (?, ?, ?, ?)", batch)
        for link, _, _, body in batch:
            topic, key = f"decision/{link}/".encode(), key_of[f"report/{link}/".encode()]
            decisions.send_multipart([topic, body, hmac.digest(key, topic + body, "sha256")])


if __name__ == "__main__":
    main(*sys.argv[1:])
