import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from qkdpp.device.reading import parse_device
from tests.support.daemon import get
from tests.support.data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{language}")
    for page in PAGES
    for language, code in re.findall(r"(?ms)^```(\w+) tested\n(.*?)^```", page.read_text())
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_the_example_runs(language, code, tmp_path):
    if language == "toml":
        assert parse_device(code.encode()).link
        return
    for name in ("qkdpp", "tests"):
        (tmp_path / name).symlink_to(ROOT / name)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PATH": path})
    assert b"key " in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_every_series_is_documented(lab):
    served = re.findall(r"# TYPE (qkdpp_\w+)", get(lab.serve().address, "/metrics")[1])
    documented = re.findall(r"`(qkdpp_\w+)`", (ROOT / "docs" / "metrics.md").read_text())
    assert set(served) == set(documented)
