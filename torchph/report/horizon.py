"""The error of the observer's forecasts, against how far ahead they look."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from numpy import ndarray

from torchph.data.trajectory import Trajectory
from torchph.errors import SimulationError
from torchph.estimation.filtering import Filtered, kalman
from torchph.model import PortHamiltonian
from torchph.report.canvas import GREY, ORANGE, hide_spare, label, legend_below, panels
from torchph.report.fit_figure import MAX_SIGNALS
from torchph.report.scores import WARMUP_ROWS, Comparison

# The operations that the filter may take, and the forecasts again. Each is about a quarter of a second.
_OPERATIONS = 50_000_000
_ORIGINS, _FARTHEST, _HORIZONS = 1000, 500, 30


class Errors(NamedTuple):
    """RMS errors (horizons, signals) of the forecasts, and of repeating the reading at their start."""

    signals: list[str]
    horizons: ndarray
    forecast: ndarray
    repeated: ndarray


def forecast_errors(model: PortHamiltonian, log: Trajectory) -> Errors | None:
    """Score forecasts from rows spread over the start of the log. None means that it is too short."""
    observer = kalman(model)
    log = log[: _OPERATIONS // observer.cost]
    settled = min(WARMUP_ROWS, len(log) // 4)
    farthest = min(_FARTHEST, (len(log) - settled) // 3)
    if farthest < 4:
        return None
    filtered = Filtered(observer, model, log)
    count = min(max(_OPERATIONS // (farthest * observer.dynamics.cost), 20), _ORIGINS)
    # Evenly spaced origins could keep step with the changes of the input.
    origins = np.random.default_rng(0).permutation(np.arange(settled, len(log) - farthest))[:count]
    horizons = np.unique(np.geomspace(1, farthest, _HORIZONS).round().astype(int))
    x = filtered.forecast(filtered.x[origins], origins, farthest)[:, horizons]
    rows = origins[:, None] + horizons
    forecasts = filtered.signals(x.reshape(-1, x.shape[-1]), rows.ravel()).reshape(*rows.shape, -1)
    read = np.flatnonzero(np.isfinite(filtered.readings).any(0))
    angles = np.isin(read, np.flatnonzero(observer.periodic))

    def rms(guesses: ndarray) -> ndarray:
        misses = (guesses - filtered.readings[rows])[..., read]
        misses = np.where(angles, (misses + np.pi) % (2 * np.pi) - np.pi, misses)
        return np.sqrt(np.ma.masked_invalid(misses**2).mean(0).filled(np.nan))

    names = [*model.names.states, *model.names.outputs, *model.names.sensors]
    return Errors([names[i] for i in read], horizons, rms(forecasts), rms(filtered.readings[origins, None]))


def horizon_figure(model: PortHamiltonian, comparison: Comparison, units: Mapping[str, str]) -> Figure | None:
    """Draw the errors over the longest stretch without a pause, if there are any."""
    log, longest = comparison.data, comparison.runs[0]
    if not isinstance(log, Trajectory):
        return None
    first = int(torch.searchsorted(log.t, longest.t[0]))
    try:
        errors = forecast_errors(model, log[first : first + len(longest)])
    except (SimulationError, ValueError):
        # The scores and the other figures need no observer.
        return None
    if errors is None or not errors.signals:
        return None
    count = len(shown := list(dict.fromkeys(errors.signals))[:MAX_SIGNALS])
    rows, columns = -(-count // 3), min(count, 3)
    title = f"Forecast error on {label(Path(comparison.source).name, width=30)}"
    figure, grid = panels(rows, columns, size=(max(3.8 * columns, 7), 3.2 * rows + 0.8), title=title)
    step = f"{float(log.t.diff().median()):.3g} {label(units.get(log.names.time, ''))}".strip()
    for name, axes in zip(shown, hide_spare(grid, count), strict=True):
        forecast, repeated = (own[:, errors.signals.index(name)] for own in errors[2:])
        axes.plot(errors.horizons, forecast, ".-", color=ORANGE, label="observer and model")
        axes.plot(errors.horizons, repeated, "--", color=GREY, label="repeating the last reading")
        axes.set(xlabel=f"rows ahead, of {step} each", xscale="log")
        axes.set_ylabel(f"RMS error of {label(name, units.get(name, ''))}")
        axes.set_yscale("log" if (forecast > 0).any() else "linear")
        axes.xaxis.set_minor_locator(NullLocator())
    legend_below(figure)
    return figure
