import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemon import LINK
from tests.support.data import QKDPP, ROOT, program

UNIT = (ROOT / "systemd" / "qkdpp.service").read_text()


def analyze(tmp_path, *arguments):
    unit = tmp_path / "qkdpp.service"
    installed = Path(sys.executable).with_name("qkdpp")
    unit.write_text(UNIT.replace("/opt/qkdpp/bin/qkdpp", str(installed)))
    command = [program("systemd-analyze", "systemd"), *arguments, unit]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr


def test_the_unit_verifies(tmp_path):
    assert analyze(tmp_path, "verify", "--recursive-errors=no") == (0, "")


def test_the_unit_is_sandboxed_but_lets_libzmq_bind(tmp_path):
    _, printed = analyze(tmp_path, "security", "--offline=true")
    assert float(re.search(r"exposure level for \S+ (\d+\.\d)", printed)[1]) <= 2.0
    assert re.search(r"(?m)^RestrictAddressFamilies=.*AF_NETLINK", UNIT)
    assert re.search(r"(?m)^MemoryMax=", UNIT)


@pytest.mark.parametrize("abstract", [False, True])
def test_the_units_command_notifies_readiness_watchdog_reload_and_stop(lab, abstract):
    shutil.copy(ROOT / "deploy" / "qkdpp.toml", lab.folder)
    # As systemd lays out a credential that is a folder.
    (lab.keys / f"{LINK}.key").rename(lab.keys / f"keys_{LINK}.key").chmod(0o440)
    line = re.search(r"(?m)^ExecStart=\S+ (.*)", UNIT)[1]
    for specifier, path in (("/etc/qkdpp", lab.folder), ("%S", lab.folder), ("%d", lab.keys)):
        line = line.replace(specifier, str(path))
    free_ports = lab.arguments()[1:7]

    name = f"@qkdpp-test-{os.getpid()}" if abstract else str(lab.folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(20)
        environment = {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "600000"}
        environment["CREDENTIALS_DIRECTORY"] = str(lab.keys)
        daemon = lab.run([*QKDPP, *shlex.split(line), *free_ports], env=os.environ | environment)

        def next_state():
            while (state := manager.recv(200)) == b"WATCHDOG=1":
                pass
            return state

        assert manager.recv(200) == b"READY=1"
        assert [manager.recv(200) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.process.send_signal(signal.SIGHUP)
        assert next_state().startswith(b"RELOADING=1\n")
        assert next_state() == b"READY=1"
        assert lab.peer(daemon).decide()["status"] == "key"
        daemon.process.terminate()
        assert next_state() == b"STOPPING=1"
        assert daemon.process.wait(20) == 0


def test_the_watchdog_starves_while_the_decision_loop_is_stuck(lab):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name := str(lab.folder / "notify"))
        manager.settimeout(20)
        daemon = lab.serve(env=os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "300000"})
        # Opening a FIFO blocks the loop, and leaves the other threads running.
        lab.device.unlink()
        os.mkfifo(lab.device)
        daemon.process.send_signal(signal.SIGHUP)
        while not manager.recv(200).startswith(b"RELOADING"):
            pass
        manager.settimeout(1)
        with pytest.raises(TimeoutError):
            manager.recv(200)
        assert daemon.status("/metrics") == 200
