"""Simulated rigs, so that a config can run where there is no data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchph.data import Names, Samples, Trajectory
from torchph.features.limits import checked_count, require_memory
from torchph.simulation import simulate

_STEP, _ROWS_A_LEVEL, _ROWS_A_RUN = 0.1, 10, 300


def _pendulum(x: Tensor, u: Tensor) -> Tensor:
    """H = 2 (1 − cos θ) + p²/2, with friction that grows with speed. The input is a torque."""
    angle, momentum = x.unbind(-1)
    friction = (0.3 + 0.1 * momentum**2) * momentum
    return torch.stack([momentum, u[..., 0] - 2 * angle.sin() - friction], -1)


def _chain(x: Tensor, u: Tensor) -> Tensor:
    """Two unit masses on stiffening springs from a wall. The input is a force on the second."""
    q1, q2, p1, p2 = x.unbind(-1)
    inner, outer = (stretch + stretch**3 / 2 for stretch in (q1, q2 - q1))
    return torch.stack([p1, p2, outer - inner - 0.3 * p1, u[..., 0] - outer - 0.3 * p2], -1)


_RIGS: dict[str, tuple[Callable[[Tensor, Tensor], Tensor], Names]] = {
    "pendulum": (_pendulum, Names(states=("angle", "momentum"), inputs=("torque",), outputs=("speed",))),
    "chain": (_chain, Names(states=("q1", "q2", "p1", "p2"), inputs=("force",), outputs=("speed",))),
}


def simulated(rig: str, *, rows: int, noise: float, logs: bool) -> Samples | Trajectory:
    """Run a rig from rest under random steps of its input. The same call gives the same data.

    Samples have noise on dx and y, and logs on x and y, as a share of each signal's spread.
    """
    if not 0 <= noise < math.inf:
        raise ValueError(f"data.noise must be a number that is not negative, not {noise!r}.")
    field, names = _RIGS[rig]
    n, runs = len(names.states), -(-checked_count(rows, "data.rows", least=2) // _ROWS_A_RUN)
    require_memory(8 * n * rows, f"Simulating {rows:,} rows", "Give data.rows a smaller number.")
    generator = torch.Generator().manual_seed(0)

    def noisy(signal: Tensor) -> Tensor:
        draws = torch.randn(signal.shape, dtype=signal.dtype, generator=generator)
        return signal + noise * signal.flatten(0, -2).std(0) * draws

    levels = (
        2 * torch.rand(runs, _ROWS_A_RUN // _ROWS_A_LEVEL, 1, dtype=torch.float64, generator=generator) - 1
    )
    u = levels.repeat_interleave(_ROWS_A_LEVEL, 1)[:, :rows]
    t = _STEP * torch.arange(u.shape[1], dtype=torch.float64)
    x = simulate(field, u.new_zeros(n), t, u, method="rk4").x
    if logs:
        return Trajectory(t=t, x=noisy(x), u=u, y=noisy(x[..., -1:]), names=names)
    x, u = x.flatten(0, 1)[:rows], u.flatten(0, 1)[:rows]
    return Samples(x=x, dx=noisy(field(x, u)), u=u, y=noisy(x[:, -1:]), names=names)
