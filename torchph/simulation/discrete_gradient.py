"""A second-order scheme whose energy balance is exact at any step."""

import math

import torch
from torch import Tensor

from torchph.simulation.system import System, by_rows

# Lobatto's five-point rule on [0, 1], which is exact up to degree seven.
_NODES = (0.0, (1 - math.sqrt(3 / 7)) / 2, 0.5, (1 + math.sqrt(3 / 7)) / 2, 1.0)
_WEIGHTS = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)


class DiscreteGradient:
    """b − a = h ((J − R) ē + G u + s), where ē·(b − a) = H(b) − H(a), and J, R, G and u are taken midway.

    Multiplying by ē gives the balance H(b) − H(a) = h (ēᵀ G u + ēᵀ s − ēᵀ R ē), whatever h is.
    """

    stages, exact = 1, True
    nodes: tuple[float, ...] = (0.5,)

    def __init__(self, system: System) -> None:
        self.system, self.model, like = system, system.model, system.like
        self._along, self._weights = like.new_tensor(_NODES)[:, None, None], like.new_tensor(_WEIGHTS)

    def rates(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        return by_rows(self._flow, Z, x.unsqueeze(1), inputs[..., :-1]) * inputs[..., -1:]

    def defect(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def powers(self, x: Tensor, Z: Tensor, inputs: Tensor) -> Tensor:
        """Return the power that comes through the ports, that is dissipated, and that the source gives."""
        effort, _, *flows = self._terms(x, Z[:, 0], inputs[:, 0, :-1])
        return torch.stack([(effort * flow).sum(-1) for flow in flows], -1) * inputs[:, 0, -1:]

    def _flow(self, b: Tensor, a: Tensor, u: Tensor) -> Tensor:
        _, exchange, push, loss, source = self._terms(a, b, u)
        return exchange - loss + push + source

    def _terms(self, a: Tensor, b: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """Return ē, J ē, G u, R ē and s."""
        model, middle, effort = self.model, (a + b) / 2, self._mean_effort(a, b)
        J, R, G = (model.parts[role] for role in "JRG")
        v = model.port_input(self.system.arriving(middle, u))
        exchange, loss = (part.times(middle, effort, *part.given(v)) for part in (J, R))
        source = 0 * effort if model.source is None else model.source(middle)[..., 0]
        return effort, exchange, G.times(middle, v), loss, source

    def _mean_effort(self, a: Tensor, b: Tensor) -> Tensor:
        """Return ē: the mean of ∇H along the step, plus what the quadrature missed of H(b) − H(a).

        The remainder goes to the states in which ∇H bends, so it does not depend on their units, and a
        stiff linear spring gets none of it.
        """
        change = b - a
        efforts = self.model.effort(a + self._along * change)
        mean = torch.tensordot(self._weights, efforts, 1)
        before, after = self.model.energy(torch.stack([a, b]))
        missed = after - before - (mean * change).sum(-1)
        bend = efforts - torch.lerp(efforts[0], efforts[-1], self._along)
        # The energy at stake in the bends. A remainder far above it is only the rounding error of H,
        # which a short step would blow up into a large force.
        stake = (bend * change).detach().abs().sum((0, -1))
        rounding = torch.finfo(a.dtype).eps * (before.abs() + after.abs()).detach()
        felt = stake > rounding + torch.finfo(a.dtype).tiny ** 0.5
        direction = change * (bend / torch.where(felt, stake, 1.0)[:, None]).square().sum(0)
        reach = torch.where(felt, (direction * change).sum(-1), 1.0)
        return mean + direction * (felt * missed.clamp(-stake, stake) / reach)[:, None]
