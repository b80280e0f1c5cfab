import hashlib
import re

import pytest

from qkdpp import DeviceError, load_device
from qkdpp.device.reading import parse_device
from tests.support.data import EXAMPLE, qkdpp, vector

TEXT = EXAMPLE.read_text()
MODEL = 'model = "exponential"\ndelta_1 = 1e-3\ndecay = 6.35'
KEEP = "keep_probability = 0.9"
SECURITY = "[channel]", "[security]\n{}\n[channel]"
STATES = 'model = "states"\n[correlations.angles]\n'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format = 2: this version of qkdpp reads only format 1"),
        ("format = 1", "format = true", "format = True"),
        ('"demo"', '"../x"', "link = '../x': must be 1 to 64"),
        ('"demo"', '"demo\\n"', "must be 1 to 64"),
        (KEEP, "", "protocol.keep_probability is missing"),
        (KEEP, "keep_probabilty = 0.9", "Did you mean 'keep_probability'?"),
        (KEEP, "keep_probability = 1", "protocol.keep_probability = 1: must be below 1"),
        (KEEP, "keep_probability = nan", "keep_probability = nan: must be a finite number"),
        (KEEP, 'keep_probability = "0.9"', "keep_probability = '0.9': must be a valid number"),
        (KEEP, "keep_probability = 0,9", "line 11"),
        (KEEP, f"{KEEP}\npulses = 1.5", "protocol.pulses = 1.5"),
        (KEEP, f"{KEEP}\nbob_z_probability = 0.9", "bob_z_probability = 0.9: the published"),
        ("mean = 0.55", "mean = 11", "source.intensities.signal.mean = 11"),
        ("mean = 0.55", "mean = 0.10", "the brightest must be above the sum"),
        ("mean = 0.10", "mean = 0.0", "the three means must differ"),
        ("probability = 0.80", "probability = 0.81", "must sum to 1 within 1e-6, not to 1.01"),
        ("vacuum =", "# vacuum =", "needs exactly three"),
        ("[source.intensities]", '[source]\nkind = "single-photon"\n[source.intensities]', "none"),
        (f"[correlations]\n{MODEL}", "", "correlations is missing"),
        ('"exponential"', '"exponental"', "Did you mean 'exponential'?"),
        ('"exponential"', '"none"', "the model 'none' has no such key"),
        ("decay = 6.35", "", "correlations.decay is missing: the model 'exponential' needs it"),
        ("decay = 6.35", "decay = 0.001", "correlations.decay = 0.001"),
        ("decay = 6.35", "decay = 6.35\nlength = 0", "correlations.length = 0"),
        (MODEL, 'model = "table"\ndeltas = [0.1, 2]', "correlations.deltas.1 = 2"),
        (MODEL, 'model = "coin"\ncoin = 0.1', "correlations.length is missing"),
        (MODEL, f"{STATES}Z0 = 0\nZ1 = 1.57\nX0 = 0.78", "lacks 'X1'"),
        (MODEL, f'{STATES}Z0 = 0\n"Z0 Z1" = 1.57', "the same number of settings"),
        (MODEL, f'{STATES}Z0 = 0\n" Z0" = 0', "listed twice"),
        (MODEL, f"{STATES}Y0 = 0", "a pattern is 1 to 5 of"),
        (SECURITY[0], SECURITY[1].format("eps_secc = 1e-20"), "Did you mean 'eps_sec'?"),
        (SECURITY[0], SECURITY[1].format("eps_ev = 2e-10"), "must be above eps_ev + eps_pa"),
        (SECURITY[0], SECURITY[1].format("eps_sec = 0.4\neps_ev = 0.1\neps_pa = 0.3"), "above"),
        (SECURITY[0], "[securty]\n[channel]", "Did you mean 'security'?"),
        ("format = 1", "format = " + "[" * 5000, "nested too deeply"),
        ("format = 1", "a." * 5000 + "a = 1", "a key of over 32 parts"),
        ("format = 1", "format = " + "1" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_file_names_the_key_and_the_rule(old, new, message):
    assert old in TEXT
    with pytest.raises(DeviceError, match=f"(?s)^my.toml: .*{re.escape(message)}"):
        parse_device(TEXT.replace(old, new).encode(), "my.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_as_windows_saves_it(encoding, line_end):
    text = "# 5 µs\n" + TEXT.replace(KEEP, f"{KEEP}\npulses = 1e12")
    content = text.replace("\n", line_end).encode(encoding)
    device = parse_device(content)
    assert (device.pulses, device.keep_probability) == (10**12, 0.9)
    assert device.sha256 == hashlib.sha256(content).hexdigest()


def test_an_endless_file_is_refused():
    with pytest.raises(DeviceError, match="1 MiB"):
        load_device("/dev/zero")


def test_check_says_what_the_file_means():
    printed = qkdpp("check", vector("custom")).stdout
    for fact in ("1.17688e-07", "13 before and after each block", "eps_sec = 1e-14", "static"):
        assert fact in printed
    assert "not peer reviewed" in qkdpp("check", vector("tight-biased")).stdout
    assert "nowhere.toml" in qkdpp("check", "nowhere.toml", expect=2).stderr
