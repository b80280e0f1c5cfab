import re

import pytest

from tests.support.data import ROOT

PLAIN = {"counts", "decision", "errors", "names", "version"}
SHARED = PLAIN | {"analysis", "device", "disk", "plots", "textfiles", "wire"}


@pytest.mark.parametrize(
    ("package", "allowed"),
    [
        ("analysis", PLAIN),
        ("textfiles", PLAIN),
        *((name, SHARED) for name in ("device", "wire", "service", "records", "lab", "distill")),
        ("demo", SHARED | {"records", "lab", "distill"}),
    ],
)
def test_a_package_imports_only_what_lies_below_it(package, allowed):
    source = "".join(path.read_text() for path in (ROOT / "qkdpp" / package).glob("*.py"))
    assert set(re.findall(r"from qkdpp\.(\w+)", source)) <= allowed | {package}
