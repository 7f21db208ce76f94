"""Samples from logs whose inputs reach the model late."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.cleaning.missing import gap_length
from torchph.data import Samples, Trajectory
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands, elapsed
from torchph.solvers.differences import differences


def delayed_differences(logs: Sequence[Trajectory], delay: Tensor, *, hold: str, span: int = 1) -> Samples:
    """Return `differences` whose u is the mean of the input that arrives in each span. delay is (m,).

    A span is left out if some of that input is unknown: sent before the log began, in a gap, or missing.
    """
    # The caller reports inputs that are not the model's.
    if not delay.any() or logs[0].n_inputs != len(delay):
        return differences(logs, hold=hold, span=span)
    try:
        return differences([_as_it_arrives(log, delay, hold) for log in logs], hold="zero", span=span)
    except ValueError as error:
        raise ValueError(f"{error} {unknown_start(delay)}") from None


def unknown_start(delay: Tensor) -> str:
    """Return the sentence that tells why a log holds less than it seems to."""
    return f"The model's delay makes the input unknown for the first {float(delay.max()):.4g} of each log."


def _as_it_arrives(log: Trajectory, delay: Tensor, hold: str) -> Trajectory:
    """Return the log with each row's u replaced by the mean of what arrives until the next row."""
    if log.u is None or len(log) < 2:
        return log
    t, u = log.t.to(log.u.device), log.u
    unknown = u.isnan() | (t.diff(append=t[-1:]) > gap_length(t))[:, None]
    if hold != "zero":
        # Differences take the trapezoidal rule for a spline too.
        hold, unknown = "linear", unknown | u.roll(-1, 0).isnan()
    arrived = log[:]
    arrived.u = torch.stack([_means(t, u[:, j], unknown[:, j], hold, lag) for j, lag in enumerate(delay)], 1)
    return arrived


def _means(t: Tensor, u: Tensor, unknown: Tensor, hold: str, delay: Tensor) -> Tensor:
    """Return the mean of one input as it arrives over each row, or NaN. Shapes: (T,) -> (T,)."""
    pieces = held(t, u.nan_to_num()[:, None], hold)
    flags = pad(unknown.to(u)[:, None, None], (0, 0, 0, pieces.shape[1] - 1))
    commands = Commands.of(t[None], torch.cat([pieces, flags], -1)[None], delay.repeat(2), u.new_ones(1, 2))
    grid, rows = commands.grid(elapsed(t[None]))
    laws = commands.laws(grid[:, :-1], grid[:, 1:])[0]
    means = (laws[..., 0] / torch.arange(1, laws.shape[1] + 1).to(laws)).sum(1)
    row = torch.repeat_interleave(rows[0].diff())
    share = (grid[0].diff() / grid[0, rows[0]].diff()[row]).to(means)
    return torch.zeros_like(u).index_add(0, row, means.masked_fill(laws[:, 0, 1] > 0, torch.nan) * share)
