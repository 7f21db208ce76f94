"""Samples from logs, which hold no derivative."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory, as_logs


def gap_length(t: Tensor) -> float:
    """Return the step beyond which a log has a gap, where what the input did is unknown.

    That is five usual steps, or more on a clock that is uneven all along.
    """
    steps = t.diff().sort().values
    return (
        5 * max(float(steps.median()), float(steps[int(0.9 * (len(steps) - 1))]) / 2) if len(steps) else 0.0
    )


def as_samples(data: Samples | Trajectory | Sequence[Trajectory]) -> Samples:
    """Pass samples through, and turn logs into samples by differences."""
    if isinstance(data, Samples):
        return data
    logs = as_logs(data)
    require_no_sensors(logs[0])
    return differences(logs)


def require_no_sensors(log: Trajectory) -> None:
    """Raise if the log has readings that a fit to its states and outputs would pass over."""
    if log.n_sensors:
        raise ValueError(
            f"The log has sensors ({', '.join(log.names.sensors)}), which only identify can fit. Use "
            "identify, or leave z out of the log to fit its states and outputs alone."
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

    def mean(per_step: Tensor) -> Tensor:
        return (per_step * step).unfold(0, span, 1).sum(-1) / step.unfold(0, span, 1).sum(-1)

    def middle(signal: Tensor) -> Tensor:
        return mean((signal[1:] + signal[:-1]) / 2)

    columns = [middle(log.x), mean(log.x.diff(dim=0) / step)]
    if log.u is not None:
        columns.append(mean(log.u[:-1]) if hold == "zero" else middle(log.u))
    if log.y is not None:
        columns.append(middle(log.y))
    table = torch.cat(columns, 1)
    return table[table.isfinite().all(1)]
