"""The commands of one long log, for short runs over stretches of it."""

from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from torchph.simulation.inputs import Commands


class Sent(NamedTuple):
    """The `Commands` of one run, as the loops take them: knots (K,) and pieces (K, degree + 1, m)."""

    knots: ndarray
    pieces: ndarray
    delay: ndarray
    rounding: float = 0.0

    def in_torch(self) -> Commands:
        knots, pieces, delay = map(torch.from_numpy, self[:3])
        return Commands(knots[None], pieces[None], delay, self.rounding)


def during(commands: Commands, t: Tensor) -> Commands:
    """Return those of one run's commands that each of W runs needs at its times t (W, L)."""
    knots, longest = commands.knots[0], max(commands.delay.tolist(), default=0.0)
    first = (torch.searchsorted(knots, t[:, 0] - longest, right=True) - 1).clamp_min(0)
    count = int((torch.searchsorted(knots, t[:, -1].contiguous()) - first).max()) + 2
    own = (first[:, None] + torch.arange(count, device=t.device)).clamp_max(len(knots) - 1)
    return commands._replace(knots=knots[own], pieces=commands.pieces[0, own])
