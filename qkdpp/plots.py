"""The look that all of qkdpp's plots share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdpp.errors import SettingsError

# Okabe and Ito's palette, which stays distinct with colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#8a8f98",
)


def new_figure(rows: int = 1, size: tuple[float, float] = (7, 4.4)) -> tuple[Figure, list[Axes]]:
    """Panels above each other, sharing their x axis."""
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def save_figure(figure: Figure, path: Path) -> None:
    """In the format of the file's ending."""
    try:
        figure.savefig(path, dpi=130, format=path.suffix[1:].lower() or "png")
    except ValueError as error:
        raise SettingsError(f"{path}: {error}") from None
