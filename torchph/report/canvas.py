"""What the figures share. They are built without pyplot, so they need no display and leave no state."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchph.data.units import split_unit

BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#aa4499"
GREY, PALE = "#444444", "#b0b0b0"
YELLOW = "#f0e442"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#e69f00", "#56b4e9")
DPI = 120


def panels(rows: int, columns: int, *, size: tuple[float, float], title: str) -> tuple[Figure, np.ndarray]:
    """Return a figure of `size` inches and its (rows, columns) axes."""
    figure = Figure(figsize=size, layout="constrained")
    # A phone shows the left of a wide figure first.
    figure.suptitle(title, x=0.005, horizontalalignment="left")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.ticklabel_format(scilimits=(-3, 6))
    return figure, grid


def label(name: str, unit: str = "", *, width: int = 26) -> str:
    """Return a user's name as an axis label: short enough to fit, and never read as mathematics."""
    text = " ".join((f"{name} ({unit})" if unit and unit != split_unit(name)[1] else name).split())
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def legend_below(figure: Figure, *, columns: int = 5) -> None:
    """Give the figure one legend, outside the axes so that it hides no data."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(dict(zip(labels, handles, strict=True)))
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower left", ncols=columns, frameon=False)


def hide_spare(grid: np.ndarray, used: int) -> list[Axes]:
    for axes in grid.flat[used:]:
        axes.remove()
    return list(grid.flat[:used])


def line(axes: Axes, t: np.ndarray, values: np.ndarray, style: str, **options: object) -> None:
    """Plot a signal. A long one keeps only the lowest and highest point in each pixel or so."""
    if (width := len(t) // 2000) > 2:
        blocks = np.nan_to_num(values[: len(t) // width * width]).reshape(-1, width)
        extremes = np.stack([blocks.argmin(1), blocks.argmax(1)], 1) + width * np.arange(len(blocks))[:, None]
        keep = np.union1d(extremes, np.arange(blocks.size - 1, len(t)))
        t, values = t[keep], values[keep]
    axes.plot(t, values, style, markersize=4, **options)  # type: ignore[arg-type]


def shade(axes: Axes, t: np.ndarray, rows: np.ndarray, colour: str, text: str) -> None:
    """Shade the times at which `rows` is true."""
    if not rows.any():
        return
    # Marks are widened to a few pixels, so that one row still shows in a long run.
    edges = np.linspace(t[0], t[-1], min(len(t), 400) + 1)
    marked = np.flatnonzero(np.histogram(t[rows], edges)[0])
    groups = np.split(marked, np.flatnonzero(np.diff(marked) > 1) + 1)
    spans = [(edges[group[0]], edges[group[-1] + 1] - edges[group[0]]) for group in groups]
    bottom_to_top = axes.get_xaxis_transform()
    limits = axes.get_ylim()
    axes.broken_barh(spans, (0, 1), transform=bottom_to_top, color=colour, alpha=0.4, linewidth=0, label=text)
    axes.set_ylim(limits)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def thinned(table: Tensor, most: int) -> Tensor:
    return table[:: -(-len(table) // most)]


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, and the page spells it out.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # `savefig` would draw the figure twice.
        figure.set_dpi(DPI)
        FigureCanvasAgg(figure).print_png(path)
