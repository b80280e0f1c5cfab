import shutil
import subprocess

import pytest

from tests.support.daemon import GOOD, LINK, fields
from tests.support.data import ROOT, expected_of, missing_package, program

PACKAGES = {"libzmq": "libzmq3-dev", "msgpack": "libmsgpack-dev", "libcrypto": "libssl-dev"}


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    flags = []
    for library, package in PACKAGES.items():
        query = [program("pkg-config", "pkg-config"), "--cflags", "--libs", library]
        found = subprocess.run(query, capture_output=True, text=True)
        flags += missing_package(package) if found.returncode else found.stdout.split()
    path = tmp_path_factory.mktemp("c") / "controller"
    strict = ["-std=c11", "-O2", "-Wall", "-Wextra", "-Werror"]
    source = ROOT / "examples" / "controller.c"
    subprocess.run([program("cc", "gcc"), *strict, source, "-o", path, *flags], check=True)
    return path


def start(lab, binary, daemon, party, block=1, seconds=20, counts=GOOD):
    files = [lab.keys / f"{LINK}.key", lab.device]
    command = [binary, daemon.reports, daemon.decisions, *files, LINK, "r", block, party, seconds]
    command += [counts["pulses"], counts["sifted"]]
    for name in counts["x_errors"]:
        command += [name, *(counts[k][name] for k in ("z_detections", "x_detections", "x_errors"))]
    return lab.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def outcome(process):
    return process.communicate(timeout=30)[0], process.returncode


def test_two_c_controllers_get_the_key_length(lab, binary):
    daemon = lab.serve()
    expected = f'status="key" key_bits={expected_of(LINK)[0]["key_bits"]}\n'
    for process in [start(lab, binary, daemon, party) for party in ("alice", "bob")]:
        assert outcome(process) == (expected, 0)


def test_it_keeps_the_controllers_rules(lab, binary):
    daemon, peer = lab.start("--peer-timeout", 0.5)
    peer.decide(1)
    peer.ask(fields(2), fields(2, "bob", ec_bits=1))
    assert outcome(start(lab, binary, daemon, "bob", 2))[0].startswith('status="abort"')

    text, status = outcome(start(lab, binary, daemon, "bob", counts=GOOD | {"pulses": 10**15}))
    assert (status, "block_reused" in text) == (1, True)
    text, status = outcome(start(lab, binary, daemon, "bob", block=3, seconds=2))
    assert (status, "peer_missing" in text, "deadline" in text) == (1, True, True)

    lab.device = shutil.copy(lab.device, lab.folder / "other.toml")
    lab.device.write_text(lab.device.read_text() + "# edited\n")
    text, status = outcome(start(lab, binary, daemon, "bob"))
    assert (status, "another device file" in text) == (1, True)


def test_it_ignores_a_decision_without_a_good_tag(lab, binary):
    daemon = lab.serve("--parties", "alice", keys=False)
    text, status = outcome(start(lab, binary, daemon, "alice", seconds=2))
    assert (status, "deadline" in text) == (1, True)
    assert daemon.metric("qkdpp_decisions_total", status="key") == 1
