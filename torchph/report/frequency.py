"""The frequency response from the inputs to what was measured."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy import ndarray
from torch import Tensor

from torchph.model import PortHamiltonian
from torchph.report.canvas import COLOURS, GREY, array, label, legend_below, panels
from torchph.report.numbers import Dynamics

_SIGNALS, _FREQUENCIES = 3, 300
# The number of single operating points that are drawn beside the average.
_FROZEN = 8


def response(system: ndarray, n: int, frequencies: ndarray) -> ndarray:
    """Return C (2πi f − A)⁻¹ B + D, shaped (frequencies, signals, inputs)."""
    resolvent = 2j * np.pi * frequencies[:, None, None] * np.eye(n) - system[:n, :n]
    return system[n:, :n] @ np.linalg.solve(resolvent, system[None, :n, n:]) + system[n:, n:]


def frequency_figure(
    model: PortHamiltonian,
    found: Dynamics,
    signals: Sequence[str],
    t: Tensor | None,
    units: Mapping[str, str],
) -> Figure | None:
    """Draw gain and phase for the averaged slopes, and the gain at a few points. t is a log's clock."""
    n, columns = model.n_states, signals[:_SIGNALS]
    systems = found.systems[:, : n + len(columns)]
    f = _frequencies(np.linalg.eigvals(systems.mean(0)[:n, :n]), t)
    try:
        mean, some = response(systems.mean(0), n, f), systems[:: -(-len(systems) // _FROZEN)]
        frozen = [] if found.linear else [abs(response(one, n, f)) for one in some]
    except np.linalg.LinAlgError:
        return None
    phase = np.degrees(np.unwrap(np.angle(mean), axis=0)) - 360 * f[:, None, None] * array(model.delay)
    size = (max(3.4 * len(columns), 7), 5.2)
    figure, grid = panels(2, len(columns), size=size, title="Frequency response")
    unit = label(units.get(model.names.time, ""), width=10) or "unit of time"
    for i, (top, bottom) in enumerate(grid.T):
        for k, (name, colour) in enumerate(zip(model.names.inputs, COLOURS, strict=False)):
            if mean[:, i, k].any():
                for gain in frozen:
                    top.plot(f, _decibels(gain[:, i, k]), color=colour, linewidth=0.6, alpha=0.3)
                text = f"from {label(name, units.get(name, ''))}"
                top.plot(f, _decibels(abs(mean[:, i, k])), color=colour, label=text)
                bottom.plot(f, phase[:, i, k], color=colour)
        if frozen:
            top.plot([], [], color=GREY, linewidth=0.6, alpha=0.5, label="at single operating points")
        top.set_title(f"to {label(columns[i], units.get(columns[i], ''))}", loc="right", fontsize=10)
        bottom.set_xlabel(f"frequency ({'Hz' if unit == 's' else f'cycles per {unit}'})")
        bottom.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.8, 3.6, 4.5, 9, 10]))
        for axes in (top, bottom):
            axes.set(xscale="log", xlim=(f[0], f[-1]))
            axes.xaxis.set_minor_locator(NullLocator())
    grid[0, 0].set_ylabel("gain (dB)")
    grid[1, 0].set_ylabel("phase (degrees)")
    legend_below(figure, columns=3)
    return figure


def _frequencies(poles: ndarray, t: Tensor | None) -> ndarray:
    """Span what a log can show, or else the poles. Each resonance is hit, however sharp."""
    if t is not None and len(t) > 3:
        low, high = 1 / float(t[-1] - t[0]), 0.5 / float(t.diff().median())
    else:
        corners = abs(poles[abs(poles) > 1e-6 * abs(poles).max()]) / (2 * np.pi)
        low, high = (corners.min() / 30, corners.max() * 30) if len(corners) else (0.01, 100.0)
    peaks = poles[poles.real < -1e-6 * abs(poles)].imag / (2 * np.pi)
    return np.union1d(np.geomspace(low, high, _FREQUENCIES), peaks[(peaks > low) & (peaks < high)])


def _decibels(gain: ndarray) -> ndarray:
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))
