"""Angles, which are the same after a whole turn."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_TURN = 2 * torch.pi


def principal(angle: Tensor) -> Tensor:
    """Return each angle moved by whole turns into [−π, π]. One that is already there is not rounded."""
    return angle - _whole_turns(angle)


def wrapped(x: Tensor, centre: Tensor, angles: Sequence[int]) -> Tensor:
    """Return x (..., n) with the columns `angles` moved by whole turns to within half a turn of `centre`."""
    x, columns = x.clone(), list(angles)
    x[..., columns] -= _whole_turns((x - centre)[..., columns])
    return x


def unwrapped(x: Tensor, angles: Sequence[int]) -> Tensor:
    """Return x (T, n) with the columns `angles` free of jumps by whole turns. NaN stays, and is skipped."""
    x = x.detach().clone()
    for i in angles:
        seen = x[:, i].isfinite()
        x[seen, i] = x.new_tensor(np.unwrap(x[seen, i].cpu().numpy()))
    return x


def _whole_turns(angle: Tensor) -> Tensor:
    return _TURN * (angle / _TURN).round()
