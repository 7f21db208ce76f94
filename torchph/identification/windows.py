"""Runs over all windows of a grid at once, by Newton's method on the whole trajectory.

A search simulates thousands of nearly equal models. From the last trajectory, a few batched steps and
scans find the next, where stepping through time would pay torch's overhead at every point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.identification.grid import Grid
from torchph.model import PortHamiltonian
from torchph.simulation.scan import affine_scan

# One call of a model costs about as much as this many more points in its batch.
_CALL = 1000


@dataclass
class Effort:
    """Counts evaluated states, as a measure of time that is the same on every machine."""

    spent: float = 0.0

    def add(self, points: float) -> None:
        self.spent += points + _CALL


@dataclass(frozen=True)
class Windows:
    """Simulates on `grid`, for states of typical size `scale` (n,)."""

    grid: Grid
    scale: Tensor
    effort: Effort

    def solve(self, model: PortHamiltonian, x: Tensor, A: Tensor | None, tolerance: float) -> Tensor | None:
        """Return the runs from the first states of the guess x (K, n), or None if Newton's method fails.

        A may hold the transitions of a run nearby, which are used for as long as they serve.
        """
        ports, last, fresh = model.port_input(self.grid.u), torch.inf, 0
        for _ in range(14):
            if A is None:
                A, fresh = self.transitions(model, x)[0], fresh + 1
            after = self._step(model, x.roll(1, 0), self.grid.step[:, None], ports)
            change = affine_scan(A, (after - x).masked_fill(self.grid.opens[:, None], 0)[..., None])[..., 0]
            size = float((change / self.scale).square().mean().sqrt())
            if not size < 1e6 or (fresh > 3 and size > 0.5 * last):
                return None
            x = x + torch.minimum(torch.maximum(change, -self.scale), self.scale)
            if size * min(1.0, 3 * size / last if last < torch.inf else 1.0) < tolerance:
                return x
            A, last = None if size > 0.2 * last or size > 0.3 else A, size
        return None

    def march(self, model: PortHamiltonian, x: Tensor) -> Tensor:
        """Return the runs from the first states of x, one step at a time. This needs no guess."""
        grid, x = self.grid, x.clone()
        ports, stops = model.port_input(grid.u), torch.cat([grid.opens, grid.opens[:1]])
        points = grid.firsts + 1
        while len(points := points[~stops[points]]):
            x[points] = self._step(model, x[points - 1], grid.step[points, None], ports[points])
            points = points + 1
        return x

    def transitions(self, model: PortHamiltonian, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return how each point moves with the one before, and with dx/dt in the middle of its step."""
        hF = (
            self.slopes(lambda z: model(z, self.grid.u[:, 1]), self.middles(x))
            * self.grid.step[:, None, None]
        )
        eye, inner = torch.eye(x.shape[1]).to(x), ~self.grid.opens[:, None, None]
        series = eye + hF @ (eye + hF @ (eye + hF / 4) / 3) / 2
        return (eye + hF @ series) * inner, series * (self.grid.step[:, None, None] * inner)

    def middles(self, x: Tensor) -> Tensor:
        return torch.where(self.grid.opens[:, None], x, (x + x.roll(1, 0)) / 2)

    def slopes(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return a function's Jacobian by differences. Shapes: (K, n) -> (K, outputs, n)."""
        shift = 1e-6 * self.scale
        values = function(x + torch.cat([torch.zeros_like(shift)[None], shift.diag()])[:, None])
        self.effort.add(len(values) * len(x))
        return (values[1:] - values[0]).permute(1, 2, 0) / shift

    def longest_step(self, model: PortHamiltonian, x: Tensor) -> float:
        """Return the longest step at which the Runge–Kutta rule follows the model's fastest motion."""
        picked = slice(None, None, 1 + len(x) // 500)
        F = self.slopes(lambda z: model(z, self.grid.u[picked, 1]), x[picked])
        poles = torch.linalg.eigvals((F * self.scale / self.scale[:, None]).nan_to_num(0.0, 0.0, 0.0))
        rates = torch.maximum(poles.imag.abs() / 0.3, poles.abs() / 0.7).amax(1)
        return 1 / max(float(rates.quantile(0.9)), float(rates.max()) / 2, 1e-300)

    def _step(self, model: PortHamiltonian, x: Tensor, h: Tensor, ports: Tensor) -> Tensor:
        def field(z: Tensor, k: int) -> Tensor:
            self.effort.add(len(z))
            return model(z) + model.parts["G"].times(z, ports[:, k]) if model.n_inputs else model(z)

        a = field(x, 0)
        b = field(x + h / 2 * a, 1)
        c = field(x + h / 2 * b, 1)
        return x + h / 6 * (a + 2 * (b + c) + field(x + h * c, 2))
