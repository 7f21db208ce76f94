"""Runs under commands that the log does not hold.

Terms that only approximate a law can fit a log and run away just beside it. These runs expose them.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchph.identification.evidence import Fit
from torchph.identification.run_error import RunError

_STRONGER = 1.2
_ROWS = 128
# A model whose own error is above this share of the signals only approximates the law.
_APPROXIMATE = 0.02
# A run that is this many times the size of the signal away from the others is simply lost.
_LOST = 10.0


def needs_trial(fit: Fit) -> bool:
    grid = fit.residual.windows.grid
    return fit.error * (1 - fit.noise.temper) > _APPROXIMATE and bool(grid.u.diff(dim=0).any())


def overshoot(fit: Fit) -> float:
    """Return the RMS distance of the trial runs beyond the measured range and a quarter more on each side."""
    measured = fit.residual.windows.grid.measured / fit.residual.size
    low, high = measured.nan_to_num(torch.inf).amin(0), measured.nan_to_num(-torch.inf).amax(0)
    beyond = (trial_runs(fit) - (low + high) / 2).abs() - 0.75 * (high - low)
    return float(beyond.clamp(0, _LOST).square().mean().sqrt())


def trial_runs(fit: Fit) -> Tensor:
    """Return the measured signals, over their sizes, with the commands reversed, mirrored and raised."""
    error: RunError = fit.residual
    grid, model = error.windows.grid, fit.model
    low, high = grid.u.flatten(0, 1).aminmax(dim=0)
    middle = grid.u.mean((0, 1))
    commands = [grid.u.flip(0, 1), 2 * middle - grid.u, middle + _STRONGER * (grid.u - middle)]
    u, count = torch.cat(commands).clamp(low, high), len(commands)
    together = replace(grid, step=grid.step.repeat(count), u=u, opens=grid.cut(_ROWS).opens.repeat(count))
    x = replace(error.windows, grid=together).march(model, error.x.repeat(count, 1))
    x = x.unflatten(0, (count, -1))[:, grid.rows].flatten(0, 1)
    signals = torch.cat([x[:, : error.n_measured], model.output(x) + model.output_offset], 1)
    return (signals[:, : len(error.size)] / error.size).nan_to_num(torch.inf)


def disagreements(runs: Sequence[Tensor]) -> list[float]:
    """Return each model's RMS distance from the median of them all, which is seldom far from the truth."""
    stacked = torch.stack(list(runs)).clamp(-1e12, 1e12)
    ordered = stacked.sort(0).values
    median = (ordered[len(runs) // 2] + ordered[(len(runs) - 1) // 2]) / 2
    return (stacked - median).clamp(-_LOST, _LOST).square().flatten(1).mean(1).sqrt().tolist()
