from pathlib import Path
from typing import Annotated

import typer

from qkdpp.wire.keys import create_key


def keygen(
    link: Annotated[str, typer.Argument(metavar="LINK", help="The link's name.")],
    keys: Annotated[Path, typer.Option(metavar="DIR", help="The folder of link keys.")],
) -> None:
    """Make the key that tags a link's messages. Both controllers need a copy."""
    print(create_key(keys, link))
