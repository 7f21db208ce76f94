"""The first state of each window, where the logs do not measure it.

A guess at every row is made once, before the first step. Each window then corrects its guess by least
squares on its own readings. Nothing is carried from step to step, so a window's loss depends neither on
its batch, nor on its process, nor on whether the run was resumed.
"""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchph.data import Trajectory
from torchph.errors import DataWarning, SimulationError
from torchph.estimation import estimate
from torchph.estimation.first_state import initial_state
from torchph.model import PortHamiltonian
from torchph.model.typical import typical
from torchph.training.windows import Windows

# From a log to its states (T, n), with NaN where there is no guess.
Guess = Callable[[Trajectory], Tensor]
# A guess is trusted to about this share of each state's size. It decides what a window does not show.
_TRUST = 0.3
# The rows, for each state, in which the observer forgets its own first guess. No window starts in them.
_SETTLING = 4
# That guess comes from this many rows.
_OPENING = 50
# A finite difference moves a state by this share of its size, which is far more than the error of a step.
_NUDGE = 1e-3


def observed(model: PortHamiltonian, hold: str) -> Guess:
    """Guess by the observer, on a model that already explains the logs."""
    plain = copy.deepcopy(model).to("cpu", torch.float64)
    plain.hold = hold

    def guess(log: Trajectory) -> Tensor:
        # The model takes the data's names only once the run has begun.
        named = log[:]
        named.names = replace(plain.names, states=plain.names.states[: log.n_states])
        opening = _opening(plain, named)
        # The first readings answer commands from before the log, and would be taken for a load.
        early = (log.t - log.t[0] < max(plain.delay.tolist(), default=0.0))[:, None]
        for role in "xyz":
            if (own := getattr(log, role)) is not None:
                setattr(named, role, own.masked_fill(early.to(own.device), torch.nan))
        x = estimate(plain, named, **opening).x
        x[: int(early.sum()) + _SETTLING * plain.n_states] = torch.nan
        return x

    return guess


def _opening(model: PortHamiltonian, log: Trajectory) -> dict[str, Any]:
    """Return a first state for the observer, whose own wide guess a curved sensor can throw far off."""
    spread = typical(model).x.std(0)
    if np.isfinite(spread).all():
        with (
            suppress(ValueError, SimulationError),
            warnings.catch_warnings(action="ignore", category=DataWarning),
        ):
            return {"x0": initial_state(model, log[:_OPENING]), "x0_std": _TRUST * spread}
    return {}


def refitted(residuals: Callable[[Windows], Tensor], windows: Windows, size: Tensor) -> Tensor:
    """Return the residuals (B, K, ·) from the first states that suit them best. `size` (n,) is the states'.

    Two Gauss–Newton steps share one Jacobian, and the second is applied to the residuals directly. At the
    best first state the loss has no slope in it, so no gradient has to flow through the steps.
    """
    count, n = windows.first.shape
    with torch.no_grad():
        copies = windows.started(windows.first[:, None] + _NUDGE * size * torch.eye(n + 1).to(size)[:, 1:])
        around = residuals(copies).reshape(count, n + 1, -1)
        slopes = (around[:, 1:] - around[:, :1]) / _NUDGE
        move = _step(slopes, around[:, 0], size.new_zeros(count, n))
    errors = residuals(replace(windows, first=windows.first + size * move.nan_to_num()))
    last = _step(slopes, errors.detach().flatten(1), move)
    return errors + (last[:, None] @ slopes).view_as(errors)


def _step(slopes: Tensor, errors: Tensor, moved: Tensor) -> Tensor:
    """Minimise ‖errors + step slopes‖² + λ ‖moved + step‖², where the errors' size stands for the noise."""
    normal, limits = slopes @ slopes.mT, torch.finfo(slopes.dtype)
    rounding = 10 * limits.eps * normal.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) + limits.tiny**0.5
    damping = errors.square().mean(1, keepdim=True) / _TRUST**2 + rounding
    pull = (slopes @ errors[..., None])[..., 0] + damping * moved
    return -torch.linalg.solve_ex(normal + torch.diag_embed(damping.expand_as(moved)), pull)[0]
