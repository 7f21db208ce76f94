"""Samples from logs whose inputs reach the model late."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data import Samples, Trajectory
from torchph.data.derivatives import differences, gap_length
from torchph.simulation.inputs import arrival
from torchph.simulation.timetable import timetable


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
    table = timetable(t, delay)
    elapsed, pieces, rows = arrival(t, u.nan_to_num(), hold, delay)
    means = (pieces / torch.arange(1, pieces.shape[1] + 1).to(pieces)[:, None]).sum(1)
    means = means.masked_fill(unknown.gather(0, table.sent) | (table.growth == 0), torch.nan)[:-1]
    row = torch.repeat_interleave(rows.diff())
    share = (elapsed.diff() / elapsed[rows].diff()[row]).to(means)
    arrived = log[:]
    arrived.u = torch.zeros_like(u).index_add(0, row, means * share[:, None])
    return arrived
