"""Radau IIA collocation: implicit, L-stable, and of order 2s − 1 with s stages."""

import numpy as np
import torch
from numpy.polynomial import Legendre, Polynomial
from torch import Tensor

from torchph.simulation.steps import Linearised, Steps, lagrange
from torchph.simulation.system import System
from torchph.simulation.tolerance import Tolerance


class Radau:
    """Zᵢ = x + h Σⱼ aᵢⱼ f(Zⱼ): over each step, x(t) is the polynomial that obeys the model at s nodes.

    Newton's method takes ∂f/∂x at the stages `probed` only, and interpolates it to the others.
    """

    controls_error = True

    def __init__(
        self, system: System, tolerance: Tolerance, like: Tensor, stages: int, probed: slice
    ) -> None:
        self.system = system
        self.precision = tolerance.rtol / 10
        nodes = ((Legendre.basis(stages) - Legendre.basis(stages - 1)).roots().real + 1) / 2
        nodes[-1] = 1.0
        powers = np.arange(1, stages + 1)
        integrals = nodes[:, None] ** powers / powers
        self.a = like.new_tensor(integrals @ np.linalg.inv(np.vander(nodes, increasing=True)))
        self.nodes = system.elapsed.new_tensor(nodes)
        self.input_nodes = torch.cat([self.nodes.new_zeros(1), self.nodes])
        # The polynomial's defect vanishes at the nodes. So its value at the start of a step fixes it
        # throughout, to leading order, and its integral is the polynomial's error.
        shape = Polynomial.fromroots(nodes)
        worst = np.abs(shape.integ()(nodes) / shape(0)).max()
        self._defect = worst * torch.cat([self.nodes[-1:], -lagrange(self.nodes, self.input_nodes[0])]).to(
            like
        )
        self._worst, self._probed = float(worst), probed
        self._spread = lagrange(self.nodes[probed], self.nodes).to(like)
        self._leeway = max(1.0, min(30.0, tolerance.rtol**-0.25))

    def residual(self, x: Tensor, steps: Steps) -> Tensor:
        return self._residual(x, steps, self.system.field(steps.stages, steps.u[:, :, 1:]))

    def linearise(self, x: Tensor, steps: Steps, nudge: Tensor) -> Linearised:
        h, (s, n) = steps.widths(), steps.stages.shape[2:]
        flow = self.system.field(torch.cat([x.unsqueeze(2), steps.stages], 2), steps.u)
        moved = steps.stages[:, :, self._probed, None] + nudge.diag_embed().unsqueeze(2)
        rise = self.system.field(moved, steps.u[:, :, 1:][:, :, self._probed, None])
        rise = (self._spread @ (rise - flow[:, :, 1:][:, :, self._probed, None]).flatten(3)).unflatten(
            3, (n, n)
        )
        # h ∂fₐ/∂x_b at stage j, with its axes in the order (a, j, b) that the blocks of ∂r/∂Z need.
        slopes = (rise * (h / nudge)[:, :, None, :, None]).permute(0, 1, 4, 2, 3)
        by_stages = (-self.a[:, None, :, None] * slopes.unsqueeze(2)).reshape(*x.shape[:2], s * n, s * n)
        by_stages.diagonal(dim1=-2, dim2=-1).add_(1)
        identity = torch.eye(n, dtype=x.dtype, device=x.device)
        # A stiff mode does not integrate its defect, but forgets it at its own rate.
        forgetting = identity - self._worst * slopes[:, :, :, 0]
        error = torch.linalg.solve_ex(forgetting, (h * (self._defect @ flow)).unsqueeze(-1)).result
        # The end of a step is of far higher order than its inside, which matters only if a sample is there.
        first = torch.searchsorted(self.system.elapsed, steps.start, right=True)
        last = torch.searchsorted(self.system.elapsed, steps.end)
        error = torch.where((last > first)[:, None, None, None], error, error / self._leeway)
        by_start = identity.repeat(s, 1).expand(*x.shape[:2], -1, -1)
        return Linearised(self._residual(x, steps, flow[:, :, 1:]), by_stages, by_start, error[..., 0].abs())

    def _residual(self, x: Tensor, steps: Steps, flow: Tensor) -> Tensor:
        return (steps.stages - x.unsqueeze(2) - steps.widths().unsqueeze(-1) * (self.a @ flow)).flatten(2)
