"""Figures of the model itself: its energy, its power balance, its order, and how its fit converged."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchph.data.samples import Samples
from torchph.model import PortHamiltonian
from torchph.report import canvas
from torchph.report.balance import SOURCE, Balance, Scale
from torchph.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, array, label, legend_below, line, panels

_GRID = 61
_MAX_PAIRS = 6


@torch.no_grad()
def energy_figure(model: PortHamiltonian, x: Tensor, units: Mapping[str, str], scale: Scale) -> Figure:
    """Draw H around the states x (N, n), over pairs of states, with the others where H is lowest among x."""
    x = canvas.thinned(x, 1500)
    energies = model.energy(x)
    lowest, floor = x[energies.argmin()], energies.min()
    low, high = x.amin(0), x.amax(0)
    margin = 0.1 * torch.where(high > low, high - low, low.abs().clamp_min(1))
    lines = torch.lerp(low - margin, high + margin, torch.linspace(0, 1, _GRID).to(x)[:, None])
    names = [label(name, units.get(name, "")) for name in model.names.states]
    height = label("H above its lowest", scale.energy, width=40)
    if model.n_states == 1:
        figure, grid = panels(1, 1, size=(7, 4.2), title="Energy landscape")
        curve, visited = (scale.factor * array(own - floor) for own in (model.energy(lines), energies))
        grid[0, 0].plot(array(lines), curve, color=BLUE, label="energy")
        grid[0, 0].plot(array(x), visited, ".", color=ORANGE, markersize=4, label="states visited")
        grid[0, 0].set(xlabel=names[0], ylabel=height)
        legend_below(figure)
        return figure
    pairs = _pairs(model, x)
    rows, columns = -(-len(pairs) // 3), min(len(pairs), 3)
    size = (7, 5.5) if len(pairs) == 1 else (4.6 * columns, 3.7 * rows + 0.8)
    rest = "" if model.n_states == 2 else ", with the other states where H is lowest"
    figure, grid = panels(rows, columns, size=size, title=f"Energy landscape{rest}")
    for axes, (i, j) in zip(canvas.hide_spare(grid, len(pairs)), pairs, strict=True):
        points = lowest.repeat(_GRID, _GRID, 1)
        points[..., i], points[..., j] = lines[None, :, i], lines[:, None, j]
        surface = scale.factor * array(model.energy(points) - floor)
        contours = axes.contourf(array(lines[:, i]), array(lines[:, j]), surface, levels=16, cmap="viridis")
        dot = 2 if len(x) > 200 else 6
        axes.plot(*array(x[:, [i, j]]).T, ".", color="#ff9d5c", markersize=dot, label="states visited")
        axes.set(xlabel=names[i], ylabel=names[j])
        axes.locator_params(nbins=5)
        axes.grid(False)
        figure.colorbar(contours, ax=axes, label=height)
    legend_below(figure)
    return figure


def _pairs(model: PortHamiltonian, x: Tensor) -> list[tuple[int, int]]:
    """Return all pairs of a few states, or else those that trade the most power, until each state is seen."""
    pairs = list(combinations(range(model.n_states), 2))
    if len(pairs) <= 3:
        return pairs
    effort = model.effort(x)
    traded = (effort[:, :, None] * model.J(x) * effort[:, None, :]).abs().mean(0)
    pairs.sort(key=lambda pair: -float(traded[pair]))
    chosen: list[tuple[int, int]] = []
    for new in (2, 1):
        for pair in pairs:
            if len(set(pair).difference(*chosen)) == new:
                chosen.append(pair)
    return sorted(chosen[:_MAX_PAIRS])


def power_figure(found: Balance, until: float, time: str) -> Figure:
    """Draw the powers up to the time `until`, and the energies of the whole run. `time` labels the axes."""
    figure, grid = panels(2, 1, size=(10, 6), title="Power balance along a free run")
    (power, energy), t, early = grid[:, 0], array(found.t), array(found.t <= until)
    supplies = [entry for entry in found.entries if entry.kind == "supplied"]
    sources = [entry for entry in supplies if entry.where == SOURCE]
    groups = [
        ([entry for entry in supplies if entry.where != SOURCE], BLUE, "supplied through the ports"),
        (sources, PURPLE, f"supplied {SOURCE}"),
        ([entry for entry in found.entries if entry.kind == "lost"], ORANGE, "lost"),
    ]
    for entries, colour, text in (group for group in groups if group[0]):
        powers, energies = (
            np.sum([array(getattr(e, what)) for e in entries], 0) for what in ("power", "energy")
        )
        line(power, t[early], powers[early], "-", color=colour, linewidth=1, label=text)
        line(energy, t, energies, "-", color=colour)
    rate, text = array(found.total("supplied", "power") - found.total("lost", "power")), "stored"
    line(power, t[early], rate[early], "--", color=GREEN, linewidth=1, label=text)
    line(energy, t, array(found.total("stored")), "--", color=GREEN)
    power.set(xlabel=time, ylabel=label("power", found.scale.power, width=34))
    energy.set(xlabel=time, ylabel=label("energy so far", found.scale.energy, width=34))
    figure.align_ylabels()
    legend_below(figure)
    return figure


@torch.no_grad()
def sample_power_figure(model: PortHamiltonian, samples: Samples, scale: Scale) -> Figure:
    """Draw dH/dt against yᵀu at the samples. Passivity is the half plane below the diagonal."""
    samples = samples[:: -(-len(samples) // 2000)]
    figure, grid = panels(1, 1, size=(7, 5.5), title="Power balance at the samples")
    axes, x, u = grid[0, 0], samples.x, samples.u
    supplied = model.source_power(x) + (0.0 if u is None else (model.output(x) * model.port_input(u)).sum(-1))
    limit, data, lost = (
        scale.power_factor * array(power)
        for power in (supplied, (model.effort(x) * samples.dx).sum(-1), model.dissipation(x, u))
    )
    across, name = limit, label("power supplied", scale.power, width=40)
    if not limit.any():
        across, name = scale.factor * array(model.energy(x)), label("energy H", scale.energy, width=40)
    ends = [across.argmin(), across.argmax()]
    axes.plot(across[ends], limit[ends], color=GREY, linewidth=1, label="the most a passive system stores")
    axes.plot(across, data, "o", color=BLUE, markerfacecolor="none", label="data")
    axes.plot(across, limit - lost, ".", color=ORANGE, label="model")
    axes.set(xlabel=name, ylabel=label("power stored, dH/dt", scale.power, width=40))
    legend_below(figure)
    return figure


def order_figure(orders: Sequence[tuple[int, float, float]], chosen: int) -> Figure:
    """Draw the error and the score of each number of states that was tried, and mark the model's."""
    figure, grid = panels(1, 2, size=(9, 3.6), title="Evidence for the number of states")
    table = np.array(sorted(orders), dtype=float)
    order, error, score = np.where(np.isfinite(table), table, np.nan).T
    excess = score - np.fmin.reduce(score)
    for axes, values, name in zip(
        grid[0], (error, excess), ("relative RMS error", "score above the best"), strict=True
    ):
        axes.plot(order, values, ".-", color=BLUE, linewidth=1)
        axes.axvline(chosen, color=ORANGE, linestyle="--", linewidth=1, label="this model")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="states", ylabel=name)
    if np.fmax.reduce(error) > 10 * np.fmin.reduce(error) > 0:
        grid[0, 0].set_yscale("log")
    # Too few states score so badly that a linear axis would hide the contest among the rest.
    if np.fmax.reduce(excess) > 100:
        grid[0, 1].set_yscale("symlog", linthresh=10)
        grid[0, 1].set_ylim(-1, 2 * np.fmax.reduce(excess))
    legend_below(figure)
    return figure


def convergence_figure(history: Sequence[float]) -> Figure:
    figure, grid = panels(1, 1, size=(7, 4), title="Convergence")
    axes = grid[0, 0]
    axes.plot(range(1, len(history) + 1), history, ".-", color=BLUE, markersize=4, linewidth=1)
    if max(history) > 10 * min(history) > 0:
        axes.set_yscale("log")
    elif max(history) > 0:
        axes.set_ylim(0, 1.1 * max(history))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="accepted step of the search", ylabel="relative RMS residual")
    return figure
