"""Runs by an implicit scheme in torch, with derivatives by the implicit function theorem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchph.simulation.drive import Drive, Stalled
from torchph.simulation.tolerance import Tolerance
from torchph.simulation.tracking import largest

_ITERATIONS = 20
# A run is given up if this many steps cover next to none of an interval, and it is not gathering speed.
_REVIEW = 200


class Scheme(Protocol):
    """Z = x + h rates(x, Z), for the stages Z (..., B, s, n), of which the last is the end of the step.

    Attributes:
        nodes: Where in a step it reads the `inputs` (B, ·, m + 1), from 0 to 1.
        exact: Whether it must be solved to rounding. Its steps are then the rows, as long as Newton's method
            finds them.
    """

    stages: int
    nodes: tuple[float, ...]
    exact: bool

    def rates(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor: ...

    def defect(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        """Return the rate (B, n) at which the step strays from the true motion."""

    def powers(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        """Return any rates (B, ·) that are to be summed over the run."""


def integrate(
    drive: Drive, scheme: Scheme, x: Tensor, tolerance: Tolerance, *, differentiable: bool
) -> Tensor:
    """Return the states and then the sums of the scheme's powers, at each stop. Shape: (K, B, ·)."""
    pace = 0.0 if scheme.exact else tolerance.pace()
    h = 1 / pace if pace else math.inf
    longest, size, states, totals = h if differentiable else math.inf, x.detach().abs(), [x], []
    for start, times, law in drive.stretches(joined=False):
        width, done, tries, reviewed, covered, gains = float(times[1]), 0.0, 0, 0.0, 0.0, []
        while done < 1:
            count = max(math.ceil((1 - done) * width / h - 0.05), 1)
            share, tries = (1 - done) / count, tries + 1
            if tries % _REVIEW == 0 or done + share == done:
                if done + share == done or done - reviewed <= min(2 * covered, 1e-4 * (1 - done)):
                    raise Stalled(
                        start + done * width, "it diverges there, or the model's dx/dt is NaN or jumps"
                    )
                reviewed, covered = done, done - reviewed
            step, thetas = share * width, done + share * times.new_tensor(scheme.nodes)
            inputs = torch.stack([drive.inputs(law, theta) for theta in thetas], 1)
            rates = partial(scheme.rates, x, inputs=inputs)
            with torch.no_grad():
                solved = _newton(rates, x, step, scheme, tolerance, size)
                if solved is None:
                    h = step / 4
                    continue
                Z, inverse = (own.detach() for own in solved)
                reached = size.maximum(Z.abs().amax(1))
                # A stiff mode does not gather its defect, but forgets it at its own rate.
                defect = step * scheme.defect(x, Z, inputs).unsqueeze(1).expand_as(Z)
                excess = largest(_times(inverse, defect).abs().amax(1) / tolerance(reached))
            growth = min(max(0.8 * (excess + 1e-30) ** (-1 / (scheme.stages + 1)), 0.1), 4.0)
            h = min(max(step * growth, h if growth > 1 else 0.0), longest)
            if excess > 1:
                continue
            # A Newton step from the solution moves nothing, but carries its first derivatives. A second one
            # removes the error of the finite differences from those, and gives the second derivatives.
            for _ in range(2 * differentiable):
                residual = Z - x.unsqueeze(1) - step * rates(Z)
                Z = Z - _times(inverse, residual - residual.detach())
            gains.append(step * scheme.powers(x, Z, inputs))
            x, size, done = Z[:, -1], reached, 1.0 if count == 1 else done + share
        states.append(x)
        totals.append(torch.stack(gains).sum(0))
    return torch.cat([torch.stack(states), torch.stack([0 * totals[0], *totals]).cumsum(0)], -1)


def _times(matrix: Tensor, stages: Tensor) -> Tensor:
    return (matrix @ stages.flatten(1).unsqueeze(-1)).view_as(stages)


def _newton(
    rates: Callable[[Tensor], Tensor], x: Tensor, h: float, scheme: Scheme, tolerance: Tolerance, size: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Return the stages (B, s, n) and the inverse Jacobian of their equations, or None on failure."""
    Z, before = x.unsqueeze(1).repeat(1, scheme.stages, 1), math.inf
    identity = torch.eye(Z[0].numel(), dtype=x.dtype, device=x.device)
    units = torch.cat([0 * identity[:1], identity]).view(-1, 1, *Z.shape[1:])
    precision = 4 * tolerance.eps if scheme.exact else tolerance.rtol / 10
    for _ in range(_ITERATIONS):
        nudge = tolerance.nudge(size.maximum(Z.abs().amax(1))).unsqueeze(1).expand_as(Z)
        rise = h * rates(Z + units * nudge)
        slopes = (rise[1:] - rise[0]).flatten(2).permute(1, 2, 0) / nudge.flatten(1).unsqueeze(1)
        inverse = torch.linalg.inv_ex(identity - slopes).inverse
        correction = _times(inverse, x.unsqueeze(1) + rise[0] - Z)
        Z = Z + correction
        reached = size.maximum(Z.abs().amax(1))
        # Zero times an infinite size is NaN, so a state that has overflowed never counts as converged.
        beyond_noise = (correction.abs().amax(1) - tolerance.noise(reached)).clamp_min(0) + 0 * reached
        if (change := largest(beyond_noise / (reached + tolerance.grain))) == math.inf:
            break
        rate = min(max(change / before, 1e-3), 1.0) if before < math.inf else 1.0
        # Corrections that are tiny and no longer shrink are the rounding errors of a stiff or noisy model.
        if change * rate <= precision or (before < math.inf and rate > 0.5 and change < tolerance.eps**0.5):
            return Z, inverse
        before = change
    return None
