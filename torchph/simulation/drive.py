"""A system under its commands, as the methods in torch take it: on one clock for all runs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchph.simulation.holds import polynomial
from torchph.simulation.inputs import Commands
from torchph.simulation.system import System, by_rows

# The laws of so many intervals are held at once. Backpropagation through one call of odeint is also quadratic
# in the number of its times.
_CHUNK = 256


class Stalled(Exception):
    """A method cannot go on. The arguments are the time, and advice."""


class Stretch(NamedTuple):
    """From `start` on, and over the `times` after it, the commands follow one `law` (B, degree + 1, ·).

    Its θ runs from 0 to 1 over the first interval. Its last column is the pace of each run's own clock.
    """

    start: float
    times: Tensor
    law: Tensor


class Drive:
    """The common clock is the mean of the runs' own. It stops at their rows, and at every arrival."""

    def __init__(self, system: System, t: Tensor, commands: Commands) -> None:
        self.system, self._commands = system, commands
        self._grid, self._rows = commands.grid(t)
        self._clock = self._grid.mean(0)
        self.sample_step = float(t.diff().median())
        self.first_inputs = self.inputs(self._laws(0, 1)[:, 0], t.new_zeros(()))

    def stretches(self, *, joined: bool) -> Iterator[Stretch]:
        """If `joined`, intervals over which the commands keep their values make one stretch."""
        for first in range(0, len(self._clock) - 1, _CHUNK):
            laws = self._laws(first, min(first + _CHUNK, len(self._clock) - 1))
            starts = list(range(laws.shape[1]))
            if joined and not laws.requires_grad:
                same = (laws[:, 1:] == laws[:, :-1]).all((0, 2, 3)) & (laws[:, 1:, 1:] == 0).all((0, 2, 3))
                starts = [0, *((~same).nonzero()[:, 0] + 1).tolist()]
            each = laws.unbind(1)
            for low, high in pairwise([*starts, len(each)]):
                times = self._clock[first + low : first + high + 1]
                yield Stretch(float(times[0]), times - times[0], each[low])

    def inputs(self, law: Tensor, theta: Tensor) -> Tensor:
        """Return u and the pace at one θ. Shape: (B, m + 1)."""
        columns, function = polynomial(law, theta.clamp(0, 1).to(law)), self.system.function
        if function is None:
            return columns
        return torch.cat([function(columns[:, :-1]), columns[:, -1:].to(self.system.like)], 1)

    def field(self, s: Tensor, inputs: Tensor) -> Tensor:
        """Return the rate of s on the common clock. Shapes: (..., ·), (..., m + 1) -> (..., ·)."""
        return by_rows(self.system.field, s, inputs[..., :-1]) * inputs[..., -1:]

    def at_rows(self, values: Tensor) -> Tensor:
        """Pick the rows from all the times at which the clock stops. Shapes: (K, B, ·) -> (B, T, ·)."""
        return values.transpose(0, 1).take_along_dim(self._rows[..., None], 1)

    def _laws(self, low: int, high: int) -> Tensor:
        grid = self._grid[:, low : high + 1]
        laws = self._commands.laws(grid[:, :-1], grid[:, 1:])
        pace = (grid.diff() / self._clock[low : high + 1].diff()).to(laws)[..., None, None]
        pace = torch.nn.functional.pad(pace, (0, 0, 0, laws.shape[2] - 1))
        return torch.cat([laws, pace.expand(len(laws), -1, -1, -1)], -1)
