"""The steps on which windows of a log are simulated, all laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchph.identification.records import Record


@dataclass(frozen=True)
class Grid:
    """K points, of which `rows` (R,) are the rows of the records and the rest divide long steps.

    `step` (K,) leads to each point from the one before, under the commands `u` (K, 3, m) at the step's
    start, middle and end. `opens` (K,) marks the points that start a window, and so follow from nothing.
    """

    records: Sequence[Record]
    hold: str
    step: Tensor
    u: Tensor
    rows: Tensor
    measured: Tensor
    opens: Tensor

    @classmethod
    def of(cls, records: Sequence[Record], hold: str, longest_step: float) -> "Grid":
        """Return a grid with one window for each record."""
        steps, commands, counts = [], [], []
        for record in records:
            spans = record.t.diff(prepend=record.t[:1])
            count = (spans / longest_step - 1e-6).ceil().clamp_min(1).long()
            step = (spans / count).repeat_interleave(count)
            ends = record.t.repeat_interleave(count) - step * _remaining(count)
            steps.append(step)
            counts.append(count)
            commands.append(_commands(record, hold, ends - step, step))
        step, measured = torch.cat(steps), torch.cat([record.measured for record in records])
        return cls(
            records, hold, step, torch.cat(commands), torch.cat(counts).cumsum(0) - 1, measured, step == 0
        )

    def cut(self, length: int) -> "Grid":
        """Return the grid with each record in equal windows of about `length` rows."""
        opens, done = torch.zeros_like(self.opens), 0
        for record in self.records:
            count = max(1, round(len(record) / length))
            opens[self.rows[[done + k * len(record) // count for k in range(count)]]] = True
            done += len(record)
        return replace(self, opens=opens)

    def between(self, states: Tensor) -> Tensor:
        """Join states at the rows by straight lines. Shapes: (R, n) -> (K, n)."""
        count = self.rows.diff(prepend=self.rows[:1] - 1)
        change = states.diff(dim=0, prepend=states[:1]) / count[:, None]
        return (
            states.repeat_interleave(count, 0)
            - change.repeat_interleave(count, 0) * _remaining(count)[:, None]
        )

    @cached_property
    def window(self) -> Tensor:
        """The window of each point, shaped (K,)."""
        return self.opens.cumsum(0) - 1

    @cached_property
    def firsts(self) -> Tensor:
        return self.opens.nonzero()[:, 0]

    @cached_property
    def seen(self) -> Tensor:
        return self.measured.isfinite()


def _remaining(count: Tensor) -> Tensor:
    """For counts (2, 3), return (1, 0, 2, 1, 0)."""
    ends = count.cumsum(0).repeat_interleave(count)
    return ends - 1 - torch.arange(len(ends), device=count.device)


def _commands(record: Record, hold: str, starts: Tensor, step: Tensor) -> Tensor:
    if record.u.shape[1] == 0:
        return step.new_zeros(len(step), 3, 0)
    # The ends lie just inside the step, since a held command jumps at them.
    nodes = step.new_tensor([1e-6, 0.5, 1 - 1e-6])
    if record.factor == 1:
        return record.inputs(hold)(starts[:, None] + step[:, None] * nodes)
    # Many rows of the log fall in one step, and the parabola nearest to them has the same effect.
    fine = (torch.arange(2 * record.factor).to(step) + 0.5) / (2 * record.factor)
    nearest = torch.vander(nodes, 3) @ torch.linalg.pinv(torch.vander(fine, 3))
    return nearest @ record.inputs(hold)(starts[:, None] + step[:, None] * fine)
