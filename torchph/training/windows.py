"""Short stretches of logs, and the error of simulating them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.cleaning.missing import gap_length
from torchph.data import Trajectory
from torchph.estimation.stretches import during
from torchph.model import PortHamiltonian
from torchph.simulation.engine import fastest
from torchph.simulation.holds import held
from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands, elapsed
from torchph.simulation.system import System

# The relative error of a step. It is far below the noise of any sensor.
_TOLERANCE = 1e-5


class Channels(NamedTuple):
    """How many of x, y and z a log holds, and which of those states are compared around the circle."""

    states: int
    outputs: int = 0
    sensors: int = 0
    angles: Sequence[int] = ()


@dataclass
class Windows:
    """B windows of K steps.

    `first` (B, n) holds their first states, and `t` (B, K + 1) their times, in float64. `measured` (B, K, ·)
    holds those of x, y and z that were logged, at the end of each step, with NaN for a missing reading.
    """

    first: Tensor
    t: Tensor
    commands: Commands
    measured: Tensor

    def to(self, *args: Any, **kwargs: Any) -> "Windows":
        knots, pieces, delay, rounding = self.commands
        first, pieces, measured = (own.to(*args, **kwargs) for own in (self.first, pieces, self.measured))
        t, knots, delay = (own.to(first.device) for own in (self.t, knots, delay))
        return Windows(first, t, Commands(knots, pieces, delay, rounding), measured)

    def started(self, first: Tensor) -> "Windows":
        """Return each window once for each of its first states (B, C, n)."""
        knots, pieces, delay, rounding = self.commands
        given = self.t, knots, pieces, self.measured
        t, knots, pieces, measured = (own.repeat_interleave(first.shape[1], 0) for own in given)
        return Windows(first.flatten(0, 1), t, Commands(knots, pieces, delay, rounding), measured)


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
        own = [_commands(stretch, hold, delay) for stretch in stretches]
        # The stretches follow each other on one clock, a step apart.
        clocks = [elapsed(stretch.t).to(self.firsts.device) for stretch in stretches]
        origins = accumulate((float(t[-1] + t[1]) for t in clocks), initial=0.0)
        self.t = torch.cat([t + origin for t, origin in zip(clocks, origins, strict=False)])
        pieces = torch.cat([each.pieces[:, -len(t) :] for each, t in zip(own, clocks, strict=True)], 1)
        self.commands = Commands(self.t[None], pieces, own[0].delay, max(each.rounding for each in own))
        unknown = max(self.commands.delay.tolist(), default=0.0) - self.commands.rounding
        fits = torch.cat([(t >= unknown) & (t < t[-length]) for t in clocks])
        self.starts = (fits & self.firsts.isfinite().all(1)).nonzero()[:, 0].cpu()

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, numbers: Any) -> Windows:
        starts = self.starts[numbers]
        rows = starts[:, None] + torch.arange(self.length + 1)
        t = self.t[rows]
        return Windows(self.firsts[starts], t, during(self.commands, t), self.measured[rows[:, 1:]])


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


def _commands(log: Trajectory, hold: str, delay: Tensor | None) -> Commands:
    t, u = log.t.to(log.x.device)[None], log.x[:, :0] if log.u is None else log.u
    pieces = held(t, u[None], hold if log.n_inputs else "zero")
    # A spline through two rows is a line, and has fewer coefficients than the other stretches'.
    return Commands.of(t, pad(pieces, (0, 0, 0, 4 - pieces.shape[2])) if hold == "cubic" else pieces, delay)


def rollout_residuals(model: PortHamiltonian, windows: Windows, channels: Channels, size: Tensor) -> Tensor:
    """Return the simulated less the measured signals, shaped (B, K, ·), with zero for a missing reading.

    `size` (n,) is the states' spread. In the compiled loops each window takes its own steps, so its loss does
    not depend on its batch.

    Raises:
        Stalled: A window diverges.
    """
    m, system = model.n_inputs, System(model, size[:0], model.n_states, model.n_inputs)
    engine = fastest(TorchEngine(system, _TOLERANCE, _TOLERANCE * size / 100), m)
    x = engine.run(windows.first, windows.t, windows.commands)[:, 1:]
    signals = [x[..., : channels.states]]
    if channels.outputs or channels.sensors:
        y, z = engine.signals(x, windows.commands.at(windows.t[:, 1:])).tensor_split([m], -1)
        signals += [(y + model.output_offset)[..., : channels.outputs], z[..., : channels.sensors]]
    errors = torch.cat(signals, -1) - windows.measured.nan_to_num()
    if channels.angles:
        turns = torch.zeros_like(errors)
        turns[..., channels.angles] = (errors.detach()[..., channels.angles] / math.tau).round()
        errors = errors - math.tau * turns
    return torch.where(windows.measured.isnan(), 0.0, errors)
