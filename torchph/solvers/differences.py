"""Samples from logs, which hold no derivative."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.cleaning.missing import gap_length
from torchph.data import Samples, Trajectory


def require_no_sensors(log: Trajectory) -> None:
    """Raise if the log has readings that a fit to its states and outputs would pass over."""
    if log.n_sensors:
        raise ValueError(
            f"The log has sensors ({', '.join(log.names.sensors)}), which differences cannot fit. Use "
            "identify, or fit with no solver and no penalty, or leave z out of the log."
        )


def differences(logs: Sequence[Trajectory], *, hold: str = "zero", span: int = 1) -> Samples:
    """Integrate both sides over `span` steps: (x(b) − x(a)) / (b − a) against the means of x, u and y.

    Longer spans average more noise away. Spans with a gap or a missing reading are left out.
    """
    if logs[0].n_states == 0:
        raise ValueError("Differences need measured states, but the log has none. Use identify(hidden=).")
    tables = [_spans(log, hold, span) for log in logs if len(log) > span]
    if not sum(len(table) for table in tables):
        raise ValueError(f"The log has no {span + 1} complete rows in a row, so it gives no derivative.")
    n, m = logs[0].n_states, logs[0].n_inputs
    x, dx, u, y = torch.cat(tables).tensor_split([n, 2 * n, 2 * n + m], dim=1)
    return Samples(x=x, dx=dx, u=u, y=None if logs[0].y is None else y, names=logs[0].names)


def _spans(log: Trajectory, hold: str, span: int) -> Tensor:
    step = log.t.diff()[:, None].to(log.x)
    step = step.masked_fill(step > gap_length(log.t), torch.nan)

    def middle(signal: Tensor) -> Tensor:
        return (signal[1:] + signal[:-1]) / 2

    u = [] if log.u is None else [log.u[:-1] if hold == "zero" else middle(log.u)]
    y = [] if log.y is None else [middle(log.y)]
    integrals = torch.cat([middle(log.x), log.x.diff(dim=0) / step, *u, *y], 1) * step
    table = integrals.unfold(0, span, 1).sum(-1) / step.unfold(0, span, 1).sum(-1)
    return table[table.isfinite().all(1)]
