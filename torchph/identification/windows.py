"""Runs over all windows of a grid at once, by Newton's method on the whole trajectory.

A search simulates thousands of nearly equal models. From the last trajectory, a few batched steps and
scans find the next, where stepping through time would pay torch's overhead at every point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchph.identification.effort import Effort
from torchph.identification.grid import Grid
from torchph.model import PortHamiltonian
from torchph.simulation.scan import affine_scan


class Steps(NamedTuple):
    """A point moves by A times the move of the one before, plus B times a change of dx/dt in its step."""

    A: Tensor
    B: Tensor


@dataclass(frozen=True)
class Windows:
    """Simulates on `grid`, for states of typical size `scale` (n,)."""

    grid: Grid
    scale: Tensor
    effort: Effort

    def solve(self, model: PortHamiltonian, x: Tensor, near: Steps | None, tolerance: float) -> Tensor | None:
        """Return the runs from the first states of the guess x (K, n), or None if Newton's method fails.

        The linearised steps of a run `near` this one are used for as long as they serve.
        """
        ports, last, fresh = model.port_input(self.grid.u), torch.inf, 0
        for _ in range(14):
            if near is None:
                near, fresh = self.linearised(model, x), fresh + 1
            change = affine_scan(near.A, near.B @ self._defect(model, x, ports)[..., None])[..., 0]
            size = float((change / self.scale).square().mean().sqrt())
            if not size < 1e6 or (fresh > 3 and size > 0.5 * last):
                return None
            x = x + torch.minimum(torch.maximum(change, -self.scale), self.scale)
            if size * (min(1.0, 2 * size / last) if last < torch.inf else 0.1) < tolerance:
                return x
            near, last = None if size > 0.2 * last or size > 0.3 else near, size
        return None

    def march(self, model: PortHamiltonian, x: Tensor) -> Tensor:
        """Return the runs from the first states of x by Runge–Kutta steps in turn. This needs no guess."""
        grid, x = self.grid, x.clone()

        def move(z: Tensor, k: int) -> Tensor:
            # Where the model is too stiff for the step, a limit turns a blow-up into a passing jitter.
            change = model(z, grid.u[points, k]) * grid.step[points, None]
            return change.clamp(-self.scale, self.scale)

        stops, points = torch.cat([grid.opens, grid.opens[:1]]), grid.firsts + 1
        while len(points := points[~stops[points]]):
            a = move(z := x[points - 1], 0)
            b = move(z + a / 2, 1)
            c = move(z + b / 2, 1)
            x[points] = z + (a + 2 * (b + c) + move(z + c, 2)) / 6
            self.effort.evaluate(model, len(z), calls=4)
            points = points + 1
        return x

    def linearised(self, model: PortHamiltonian, x: Tensor) -> Steps:
        self.effort.evaluate(model, len(x) * (x.shape[1] + 3))
        h, inner = self.grid.step[:, None, None], ~self.grid.opens[:, None, None]
        hF = self.slopes(lambda z: model(z, self.grid.u[:, 1]), self.middles(x)) * h
        even = torch.eye(x.shape[1]).to(x) + hF @ hF / 12
        inverse = torch.linalg.inv_ex(even - hF / 2).inverse * inner
        return Steps(inverse @ (even + hF / 2), inverse * h)

    def middles(self, x: Tensor) -> Tensor:
        return torch.where(self.grid.opens[:, None], x, (x + x.roll(1, 0)) / 2)

    def slopes(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return a function's Jacobian by differences. Shapes: (K, n) -> (K, outputs, n)."""
        shift = 1e-6 * self.scale
        values = function(x + torch.cat([torch.zeros_like(shift)[None], shift.diag()])[:, None])
        return (values[1:] - values[0]).permute(1, 2, 0) / shift

    def longest_step(self, model: PortHamiltonian, x: Tensor) -> float:
        """Return the longest step at which a fourth-order rule follows the model's fastest motion."""
        picked = slice(None, None, 1 + len(x) // 500)
        F = self.slopes(lambda z: model(z, self.grid.u[picked, 1]), x[picked])
        poles = torch.linalg.eigvals((F * self.scale / self.scale[:, None]).nan_to_num(0.0, 0.0, 0.0))
        rates = torch.maximum(poles.imag.abs() / 0.45, poles.abs() / 1.0).amax(1)
        return 1 / max(float(rates.quantile(0.9)), float(rates.max()) / 2, 1e-300)

    def _defect(self, model: PortHamiltonian, x: Tensor, ports: Tensor) -> Tensor:
        """Return each step's mean dx/dt by the Hermite–Simpson rule, less the slope that x takes there."""
        self.effort.evaluate(model, len(x), calls=2)
        G, h, before = model.parts["G"], self.grid.step[:, None], x.roll(1, 0)
        drift = model(x)
        start, end = drift.roll(1, 0) + G.times(before, ports[:, 0]), drift + G.times(x, ports[:, 2])
        middle = (before + x) / 2 + h / 8 * (start - end)
        mean = (start + end + 4 * (model(middle) + G.times(middle, ports[:, 1]))) / 6
        return (mean - (x - before) / h).masked_fill(self.grid.opens[:, None], 0)
