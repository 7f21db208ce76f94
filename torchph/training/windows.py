"""Short stretches of logs, and the error of simulating them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.data import Trajectory
from torchph.data.derivatives import gap_length
from torchph.model import PortHamiltonian
from torchph.simulation import simulate
from torchph.simulation.holds import polynomial
from torchph.simulation.inputs import arrival
from torchph.simulation.timetable import timetable


class Channels(NamedTuple):
    """How many of x, y and z a log holds, and which of those states are compared around the circle."""

    states: int
    outputs: int = 0
    sensors: int = 0
    angles: Sequence[int] = ()


@dataclass
class Windows:
    """B windows of K steps, each in P pieces. P is 1 unless a delayed input changes between rows.

    `first` (B, n) holds their first states. `steps` (B, K P) and `laws` (B, K P, degree + 1, m) hold the
    length of each piece and the polynomial that u follows in it. `measured` (B, K, ·) holds those of x, y and
    z that were logged, at the end of each step, with NaN for a missing reading. `arrived` (B, K, m) holds
    the input there.
    """

    first: Tensor
    steps: Tensor
    laws: Tensor
    measured: Tensor
    arrived: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "Windows":
        return Windows(*(tensor.to(*args, **kwargs) for tensor in vars(self).values()))


class WindowTable:
    """All windows of `length` steps in some logs. Index it by a tensor of window numbers.

    A window starts at a row with every state known, and holds no gap and no missing input. Under a
    `delay` (m,), the same goes for the time in which its input was sent. `states` (T, n) are guesses along
    each log, which take the place of its x as first states.
    """

    def __init__(
        self,
        logs: Sequence[Trajectory],
        *,
        length: int,
        hold: str,
        delay: Tensor | None = None,
        states: Sequence[Tensor] | None = None,
    ) -> None:
        self.length, stretches, firsts = length, [], []
        for log, x in zip(logs, states or [log.x for log in logs], strict=True):
            for rows in _unbroken(log):
                if rows.stop - rows.start > length:
                    stretches.append(log[rows])
                    firsts.append(x[rows])
        self.starts = torch.zeros(0, dtype=torch.long)
        if not stretches:
            return
        self.firsts, self.measured = torch.cat(firsts), torch.cat([readings(s) for s in stretches])
        steps, laws = zip(*(_pieces(stretch, hold, delay) for stretch in stretches), strict=True)
        self.pieces = max(own.shape[1] for own in steps)
        self.steps = torch.cat([pad(own, (0, self.pieces - own.shape[1])) for own in steps])
        self.laws = torch.cat([pad(own, (0, 0, 0, 0, 0, self.pieces - own.shape[1])) for own in laws])
        fits = torch.cat([(torch.arange(len(s)) < len(s) - length) & _arrived(s, delay) for s in stretches])
        self.starts = (fits & self.firsts.isfinite().all(1).cpu()).nonzero()[:, 0]

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, numbers: Any) -> Windows:
        starts = self.starts[numbers]
        rows = starts[:, None] + torch.arange(self.length)
        steps, laws = self.steps[rows].flatten(1), self.laws[rows].flatten(1, 2)
        return Windows(self.firsts[starts], steps, laws, self.measured[rows + 1], self.laws[rows + 1, 0, 0])


def readings(log: Trajectory) -> Tensor:
    """Return x, y and z side by side, as far as they were logged."""
    return torch.cat([signal for signal in (log.x, log.y, log.z) if signal is not None], 1)


def _unbroken(log: Trajectory) -> Iterator[slice]:
    if len(log) < 2:
        return
    step = log.t.diff()
    broken = step > gap_length(log.t)
    if log.u is not None:
        missing = log.u.isnan().any(1).to(broken.device)
        broken |= missing[1:] | missing[:-1]
    for start, end in pairwise([0, *(broken.nonzero()[:, 0] + 1).tolist(), len(log)]):
        yield slice(start, end)


def _pieces(log: Trajectory, hold: str, delay: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return each row's pieces, as lengths (T, P) and laws (T, P, degree + 1, m). Spare ones take no time."""
    if log.u is None:
        return log.t.diff(append=log.t[-1:])[:, None], log.x.new_zeros(len(log), 1, 1, 0)
    elapsed, laws, rows = arrival(log.t, log.u, hold, delay)
    counts = rows.diff(append=rows[-1:] + 1)
    offsets = torch.arange(int(counts.max()), device=rows.device)
    # The last piece of all has no length.
    picked = torch.where(offsets < counts[:, None], rows[:, None] + offsets, -1)
    # A spline through two rows is a line, and has fewer coefficients than the other stretches'.
    laws = pad(laws, (0, 0, 0, 4 - laws.shape[1])) if hold == "cubic" else laws
    return elapsed.diff(append=elapsed[-1:])[picked].to(log.t), laws[picked]


def _arrived(log: Trajectory, delay: Tensor | None) -> Tensor:
    """Mark the rows, short of the last, by which the first row of every input has arrived."""
    if delay is None:
        return torch.ones(len(log), dtype=torch.bool)
    table = timetable(log.t, delay)
    return (table.growth[table.rows] > 0).all(1).cpu()


def rollout_residuals(
    model: PortHamiltonian, windows: Windows, *, substeps: int, channels: Channels
) -> Tensor:
    """Return the simulated less the measured signals, shaped (B, K, ·), with zero for a missing reading.

    Each window has its own times, so all run on a clock that counts steps, which rides along as a last
    state. The steps are fixed: an adaptive method would make a window's loss depend on its neighbours.
    """
    n, (count, length), law = model.n_states, windows.steps.shape, windows.laws.shape[2:]

    def field(state: Tensor, drive: Tensor) -> Tensor:
        step, begun = drive[:, :1], drive[:, 1:2]
        u = polynomial(drive[:, 2:].reshape(len(drive), *law), state[:, n:].detach() - begun)
        flow = model(state[:, :n], u if model.n_inputs else None)
        return torch.cat([flow * step, torch.ones_like(step)], 1)

    begun = torch.arange(length).to(windows.steps).expand(count, -1)
    drive = torch.cat([windows.steps[..., None], begun[..., None], windows.laws.flatten(2)], 2)
    drive = torch.cat([drive.repeat_interleave(substeps, 1), drive[:, -1:]], 1)
    clock = torch.arange(length * substeps + 1, dtype=torch.float64) / substeps
    first = pad(windows.first, (0, 1))
    stride = substeps * length // windows.measured.shape[1]
    x = simulate(field, first, clock, drive, method="rk4", hold="zero").x[:, stride::stride, :n]
    signals = [x[..., : channels.states]]
    if channels.outputs:
        signals.append(model.output(x) + model.output_offset)
    if channels.sensors:
        signals.append(model.reading(x, windows.arrived if model.n_inputs else None))
    errors = torch.cat(signals, -1) - windows.measured.nan_to_num()
    if channels.angles:
        turns = torch.zeros_like(errors)
        turns[..., channels.angles] = (errors.detach()[..., channels.angles] / math.tau).round()
        errors = errors - math.tau * turns
    return torch.where(windows.measured.isnan(), 0.0, errors)
