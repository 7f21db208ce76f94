"""Figures of the model itself: its energy, its power balance, its order, and how its fit converged."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchph.data.missing import resampled
from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory
from torchph.model import PortHamiltonian
from torchph.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    array,
    hide_spare,
    label,
    legend_below,
    panels,
    thinned,
)
from torchph.simulation.inputs import arrival

_GRID = 61
_MAX_PAIRS = 6


@torch.no_grad()
def energy_figure(model: PortHamiltonian, x: Tensor, units: Mapping[str, str]) -> Figure:
    """Draw H around the states x (N, n), over pairs of states, with the others where H is lowest among x."""
    x = thinned(x, 1500)
    energies = model.energy(x)
    lowest, floor = x[energies.argmin()], energies.min()
    low, high = x.amin(0), x.amax(0)
    margin = 0.1 * torch.where(high > low, high - low, low.abs().clamp_min(1))
    lines = torch.lerp(low - margin, high + margin, torch.linspace(0, 1, _GRID).to(x)[:, None])
    names = [label(name, units.get(name, "")) for name in model.names.states]
    height = "H above its lowest visited value"
    if model.n_states == 1:
        figure, grid = panels(1, 1, size=(7, 4.2), title="Energy landscape")
        grid[0, 0].plot(array(lines), array(model.energy(lines) - floor), color=BLUE, label="energy")
        grid[0, 0].plot(
            array(x), array(energies - floor), ".", color=ORANGE, markersize=4, label="states visited"
        )
        grid[0, 0].set(xlabel=names[0], ylabel=height)
        legend_below(figure)
        return figure
    pairs = _pairs(model, x)
    rows, columns = -(-len(pairs) // 3), min(len(pairs), 3)
    size = (7, 5.5) if len(pairs) == 1 else (4.6 * columns, 3.7 * rows + 0.8)
    rest = "" if model.n_states == 2 else ", with the other states where H is lowest"
    figure, grid = panels(rows, columns, size=size, title=f"Energy landscape{rest}")
    for axes, (i, j) in zip(hide_spare(grid, len(pairs)), pairs, strict=True):
        points = lowest.repeat(_GRID, _GRID, 1)
        points[..., i], points[..., j] = lines[None, :, i], lines[:, None, j]
        surface = array(model.energy(points) - floor)
        contours = axes.contourf(array(lines[:, i]), array(lines[:, j]), surface, levels=16, cmap="viridis")
        axes.plot(
            *array(x[:, [i, j]]).T,
            ".",
            color="#ff9d5c",
            markersize=2 if len(x) > 200 else 6,
            label="states visited",
        )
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


@torch.no_grad()
def power_figure(model: PortHamiltonian, run: Trajectory, units: Mapping[str, str]) -> Figure:
    """Draw dH/dt = yᵀu − ∇Hᵀ R ∇H along a run, and its integral."""
    figure, grid = panels(2, 1, size=(10, 6), title="Power balance along a free run")
    (power, energy), t = grid[:, 0], array(run.t)
    y, lost = model.output(run.x), model.dissipation(run.x)
    supplied, stored = torch.zeros_like(lost), model.energy(run.x)
    if run.u is not None:
        supplied, total = _supply(model, run.t, run.u, y)
        power.plot(t, array(supplied), color=BLUE, linewidth=1, label="supplied through the ports")
        energy.plot(t, array(total), color=BLUE)
    power.plot(t, array(lost), color=ORANGE, linewidth=1, label="dissipated")
    power.plot(
        t, array(supplied - lost), "--", color=GREEN, linewidth=1, label="stored: supplied less dissipated"
    )
    energy.plot(t, array(_integral(run.t, lost[:-1], lost[1:])), color=ORANGE)
    energy.plot(t, array(stored - stored[0]), "--", color=GREEN)
    time = label(run.names.time, units.get(run.names.time, ""))
    power.set(xlabel=time, ylabel="power")
    energy.set(xlabel=time, ylabel="energy since the start")
    figure.align_ylabels()
    legend_below(figure)
    return figure


def _supply(model: PortHamiltonian, t: Tensor, u: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the power yᵀv at the times t, where v is the input as it arrives, and its integral."""
    elapsed, pieces, rows = arrival(t, u, model.hold, model.delay)
    y, v = resampled(elapsed[rows], y, elapsed, "linear"), model.port_input(pieces[:, 0])
    power = (y * v).sum(-1)
    # A held input keeps its value up to the end of each step.
    at_step_end = (y[1:] * v[:-1]).sum(-1) if model.hold == "zero" else power[1:]
    return power[rows], _integral(elapsed, power[:-1], at_step_end)[rows]


def _integral(t: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Sum trapezoids, given a rate at the start and the end of each step."""
    return torch.nn.functional.pad((t.diff() * (start + end) / 2).cumsum(0), (1, 0))


@torch.no_grad()
def sample_power_figure(model: PortHamiltonian, samples: Samples) -> Figure:
    """Draw dH/dt against yᵀu at the samples. Passivity is the half plane below the diagonal."""
    samples = samples[:: -(-len(samples) // 2000)]
    figure, grid = panels(1, 1, size=(7, 5.5), title="Power balance at the samples")
    axes, effort = grid[0, 0], model.effort(samples.x)
    if samples.u is None:
        across = array(model.energy(samples.x))
        limit, name = np.zeros_like(across), "energy H"
    else:
        across = limit = array((model.output(samples.x) * model.port_input(samples.u)).sum(-1))
        name = "power supplied through the ports"
    ends = [across.argmin(), across.argmax()]
    axes.plot(across[ends], limit[ends], color=GREY, linewidth=1, label="the most a passive system stores")
    axes.plot(
        across, array((effort * samples.dx).sum(-1)), "o", color=BLUE, markerfacecolor="none", label="data"
    )
    axes.plot(across, limit - array(model.dissipation(samples.x)), ".", color=ORANGE, label="model")
    axes.set(xlabel=name, ylabel="power stored, dH/dt")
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
