"""What a free run leaves unexplained: the residual over time, and what it is correlated with."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray
from scipy.fft import irfft, next_fast_len, rfft

from torchph.data.trajectory import Trajectory
from torchph.report.canvas import BLUE, COLOURS, GREY, PURPLE, array, label, legend_below, line, panels, shade
from torchph.report.scores import Comparison

_SIGNALS = 4
_LAGS = 100
# Chance keeps 99% of the correlations within this many standard deviations.
_CHANCE = 2.58


def correlation(a: ndarray, b: ndarray, lags: int) -> ndarray:
    """Return the correlation of a[i] with b[i − k], for k from −lags to lags. NaN is a missing value."""
    a, b = (np.nan_to_num(s - np.nanmean(s)) if np.isfinite(s).any() else np.zeros_like(s) for s in (a, b))
    length = next_fast_len(len(a) + lags, real=True)
    sums = irfft(rfft(a, length) * rfft(b, length).conj(), length)[np.arange(-lags, lags + 1)]
    return sums / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0)


def residual_figure(comparisons: Sequence[Comparison], units: Mapping[str, str]) -> Figure:
    """Draw measured less simulated, with one column for each log and one row for each signal."""
    mended = {i for each in comparisons for i in each.repaired.any(0).nonzero()[:, 0].tolist()}
    shown = sorted({*_worst(comparisons[0]), *sorted(mended)[:_SIGNALS]})
    size = (10, 1.7 * len(shown) + 1.4)
    title = f"Residual: measured less {comparisons[0].word}"
    figure, grid = panels(len(shown), len(comparisons), size=size, title=title)
    for column, comparison in zip(grid.T, comparisons, strict=True):
        log, misses, repaired = _log(comparison), array(comparison.misses()), array(comparison.repaired)
        t = array(log.t)
        for axes, i in zip(column, shown, strict=True):
            read, name = np.isfinite(misses[:, i]), comparison.signals[i]
            axes.axhline(0, color=GREY, linewidth=0.6)
            line(axes, t[read], misses[read, i], "-", color=BLUE, linewidth=0.7)
            _mark(axes, t, repaired[:, i])
            axes.set_ylabel(label(name, units.get(name, ""), width=20))
            axes.set_xlim(t[0], t[-1])
            axes.locator_params(nbins=5)
        role = "test" if comparison.role == "test" else "training"
        column[0].set_title(f"{role} file {label(Path(comparison.source).name)}", loc="right", fontsize=10)
        column[-1].set_xlabel(label(log.names.time, units.get(log.names.time, "")))
    legend_below(figure)
    return figure


def correlation_figure(comparison: Comparison) -> Figure | None:
    """Draw each residual's correlation with its own past, and with the inputs. None is for too few rows."""
    log, misses, shown = _log(comparison), array(comparison.misses()), _worst(comparison)
    if (lags := min(_LAGS, int(comparison.scored.sum()) // 5)) < 2:
        return None
    inputs = np.zeros((0, len(log))) if log.u is None else array(log.u).T[: len(COLOURS)]
    title = f"Correlations of the residual on {label(Path(comparison.source).name, width=30)}"
    size = (10 if len(inputs) else 7, 1.7 * len(shown) + 1.6)
    figure, grid = panels(len(shown), 1 + bool(len(inputs)), size=size, title=title)
    steps = np.arange(-lags, lags + 1)
    for row, i in zip(grid, shown, strict=True):
        own, count = correlation(misses[:, i], misses[:, i], lags), max(np.isfinite(misses[:, i]).sum(), 1)
        row[0].plot(steps[lags:], own[lags:], color=GREY, linewidth=1.2)
        row[0].set_ylabel(label(comparison.signals[i], width=18))
        overlap = 1.0
        for u, name, colour in zip(inputs, log.names.inputs, COLOURS, strict=False):
            across = correlation(misses[:, i], u, lags)
            row[1].plot(steps, across, color=colour, linewidth=1.2, label=f"input {label(name)}")
            # Bartlett's formula: two slow signals agree by chance more often than two white ones.
            overlap = max(overlap, own @ correlation(u, u, lags))
        for axes, variance in zip(row, (1 / count, overlap / count), strict=False):
            limit = min(_CHANCE * variance**0.5, 1.0)
            axes.axhspan(-limit, limit, color=GREY, alpha=0.13, linewidth=0, label="within chance (99%)")
            axes.locator_params(nbins=5)
    texts = [("with its own past", "rows apart"), ("with the inputs", "rows by which the input leads")]
    for column, (heading, across_label) in zip(grid.T, texts, strict=False):
        column[0].set_title(heading, loc="right", fontsize=10)
        column[-1].set_xlabel(across_label)
    legend_below(figure, columns=4)
    return figure


def _mark(axes: Axes, t: ndarray, repaired: ndarray) -> None:
    if repaired.any():
        shade(axes, t, repaired, PURPLE, "")
        # The residual would hide the shade of a single row.
        starts = t[repaired & ~np.r_[False, repaired[:-1]]]
        top, text = axes.get_xaxis_transform(), "repaired: left out of the fit"
        axes.plot(starts, np.full(len(starts), 0.96), "v", color=PURPLE, transform=top, label=text)


def _worst(comparison: Comparison) -> list[int]:
    shares = [error.relative or 0.0 for error in comparison.errors().values()]
    return sorted(sorted(comparison.distinct, key=shares.__getitem__)[-_SIGNALS:])


def _log(comparison: Comparison) -> Trajectory:
    if not isinstance(comparison.data, Trajectory):
        raise TypeError(f"{comparison.source} holds samples, whose residual has no time.")
    return comparison.data
