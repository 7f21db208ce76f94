"""What the figures share. They are built without pyplot, so they need no display and leave no state."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#aa4499"
GREY, PALE = "#444444", "#b0b0b0"


def panels(rows: int, columns: int, *, size: tuple[float, float], title: str) -> tuple[Figure, np.ndarray]:
    """Return a figure of `size` inches and its (rows, columns) axes."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.ticklabel_format(scilimits=(-3, 6))
    return figure, grid


def label(name: str, unit: str = "", *, width: int = 26) -> str:
    """Return a user's name as an axis label: short enough to fit, and never read as mathematics."""
    text = " ".join((f"{name} ({unit})" if unit and unit not in name[1:] else name).split())
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def legend_below(figure: Figure, *, columns: int = 5) -> None:
    """Give the figure one legend, outside the axes so that it hides no data."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(dict(zip(labels, handles, strict=True)))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)


def hide_spare(grid: np.ndarray, used: int) -> list[Axes]:
    for axes in grid.flat[used:]:
        axes.remove()
    return list(grid.flat[:used])


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def thinned(table: Tensor, most: int) -> Tensor:
    return table[:: -(-len(table) // most)]


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, and the page spells it out.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=120, format="png")
