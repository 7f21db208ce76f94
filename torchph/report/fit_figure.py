"""The figure of measured against simulated."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchph.data.angles import principal
from torchph.data.trajectory import Trajectory
from torchph.report import canvas
from torchph.report.canvas import BLUE, GREY, ORANGE, YELLOW, array, label, line, shade
from torchph.report.scores import BAND_LEVEL, Comparison, Error

MAX_SIGNALS = 12


def opening(run: Trajectory) -> Trajectory:
    """Return the start of a run: about eight swings of its fastest state, few enough to see each."""
    above = run.x > run.x.mean(0)
    crossings = (above[1:] != above[:-1]).cumsum(0).amax(1)
    if len(run) <= 3000 and (len(run) < 2 or crossings[-1] <= 50):
        return run
    return run[: min(max(int((crossings < 16).sum()), 120), 3000)]


def fit_figure(comparison: Comparison, units: Mapping[str, str]) -> Figure:
    """Draw each measured signal with its prediction."""
    role = "Test" if comparison.role == "test" else "Training"
    title = f"{role} file {label(Path(comparison.source).name, width=30)}"
    if isinstance(comparison.data, Trajectory):
        return _over_time(comparison, comparison.data, units, f"{title}: measured and {comparison.word}")
    count = min(len(comparison.signals), MAX_SIGNALS)
    rows, columns = -(-count // 3), min(count, 3)
    size = (max(3.6 * columns, 6.5), 3.3 * rows + 0.5)
    figure, grid = canvas.panels(rows, columns, size=size, title=f"{title}: model against data")
    measured, predicted = (
        array(canvas.thinned(table[comparison.scored], 3000))
        for table in (comparison.measured, comparison.predicted)
    )
    errors = comparison.errors()
    for i, axes in enumerate(canvas.hide_spare(grid, count)):
        name = comparison.signals[i]
        ends = [measured[:, i].min(), measured[:, i].max()]
        axes.plot(ends, ends, color=GREY, linewidth=0.8)
        axes.plot(measured[:, i], predicted[:, i], ".", color=BLUE)
        axes.set(xlabel=f"measured {label(name)}", ylabel=f"model's {label(name)}")
        axes.locator_params(nbins=5)
        axes.set_title(_caption(errors[name]), loc="right", fontsize=10)
    return figure


def _over_time(comparison: Comparison, log: Trajectory, units: Mapping[str, str], title: str) -> Figure:
    shown = comparison.distinct[:MAX_SIGNALS]
    start = opening(comparison.runs[0]) if comparison.runs else log
    views = [slice(None)]
    if len(start) < 0.9 * len(log) and len(start) > 1:
        first = int(torch.searchsorted(log.t, start.t[0]))
        views.append(slice(first, first + len(start)))
    rows = len(shown) + (log.u is not None)
    figure, grid = canvas.panels(rows, len(views), size=(11, 1.9 * rows + 1.3), title=title)
    t, outside, errors = array(log.t), array(comparison.outside), comparison.errors()
    predicted = comparison.predicted
    # An angle is drawn on the turn nearest to the run, as it is scored.
    nearest = predicted + principal(comparison.measured - predicted)
    measured = torch.where(comparison.periodic & ~predicted.isnan(), nearest, comparison.measured)
    for column, view in enumerate(views):
        for axes, i in zip(grid[:, column], shown, strict=False):
            name, values, centre = comparison.signals[i], array(measured[view, i]), array(predicted[view, i])
            read = ~np.isnan(values)
            style, colour = (".", GREY) if read.sum() <= 200 else ("-", "#888888")
            line(axes, t[view][read], values[read], style, color=colour, linewidth=1.8, label="measured")
            if comparison.runs:
                line(axes, t[view], centre, "-", color=ORANGE, linewidth=0.9, label=comparison.word)
            if comparison.band is not None:
                half = array(comparison.band[view, i])
                _band(axes, t[view], centre - half, centre + half)
            shade(axes, t[view], outside[view], YELLOW, "outside the region of the data")
            axes.set_ylabel(label(name, units.get(name, ""), width=20))
            caption = "the start, enlarged" if column else _caption(errors[name])
            axes.set_title(caption if not (column and i) else "", loc="right", fontsize=10)
        if log.u is not None:
            _inputs(grid[-1, column], t[view], array(log.u[view]), log.names.inputs, units)
        for axes in grid[:-1, column]:
            axes.sharex(grid[-1, column])
            axes.tick_params(labelbottom=False)
            axes.xaxis.offsetText.set_visible(False)
        grid[-1, column].set_xlabel(label(log.names.time, units.get(log.names.time, "")))
        grid[-1, column].locator_params(axis="x", nbins=12 // len(views))
    figure.align_ylabels()
    canvas.legend_below(figure)
    return figure


def _band(axes: Axes, t: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    # A long band keeps only its outline in each pixel or so.
    starts = np.arange(0, len(t), 1 + len(t) // 2000)
    low, high, text = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts), f"{BAND_LEVEL:.0%} band"
    axes.fill_between(t[starts], low, high, color=ORANGE, alpha=0.25, linewidth=0, label=text)


def _inputs(axes: Axes, t: np.ndarray, u: np.ndarray, names: Sequence[str], units: Mapping[str, str]) -> None:
    for i, column in enumerate(u.T):
        line(axes, t, column, "-", color=BLUE, alpha=1 / (1 + 0.6 * i), linewidth=0.9)
    single = len(names) == 1
    axes.set_ylabel(label(names[0], units.get(names[0], ""), width=20) if single else "inputs")
    caption = "input" if single else f"dark to light: {label(', '.join(names), width=40)}"
    axes.set_title(caption, loc="right", fontsize=10)


def _caption(error: Error) -> str:
    return "no score" if error.rms is None else f"RMS error {error.rms:.3g}"
