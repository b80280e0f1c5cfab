import tempfile
from pathlib import Path
from typing import Annotated

from qkdpp.cli.options import count_option


def demo(blocks: Annotated[int, count_option("Blocks to simulate.")] = 12) -> None:
    """Start the daemon and two simulated controllers, show blocks being decided, and exit."""
    from qkdpp.demo.decisions import show_decisions

    with tempfile.TemporaryDirectory(prefix="qkdpp-demo-") as folder:
        show_decisions(Path(folder), blocks)
