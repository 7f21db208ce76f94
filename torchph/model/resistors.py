"""Losses that each depend on one effort: dry friction, drag, an orifice, a diode."""

import torch
from torch import Tensor, nn

from torchph.model.part import Part


class Resistors(Part):
    """R(x) = rest(x) + Σₖ aₖ² κₖ(σₖ) wₖ wₖᵀ. Resistor k feels the effort σₖ = wₖᵀ∇H(x), and κₖ ≥ 0.

    Row k of base + gain ⊙ weight, shaped (K, n + 3), holds wₖ, the knot, the logarithm of the width, and
    aₖ. `gain` is zero for an entry that is not free. `table` (2, K) holds the side and the power of each
    `conductance`. `energy` is the model's H.
    """

    base: Tensor
    gain: Tensor
    table: Tensor
    energy: Part

    def __init__(self, rest: Part, energy: Part, base: Tensor, gain: Tensor, table: Tensor) -> None:
        super().__init__()
        self.rest = rest
        # The model owns it. `functional_call` does not restore a module that is registered twice.
        object.__setattr__(self, "energy", energy)
        for name, value in {"base": base, "gain": gain, "table": table}.items():
            self.register_buffer(name, value.contiguous())
        self.weight = nn.Parameter(torch.zeros_like(self.gain))

    def coefficients(self) -> Tensor:
        return self.base + self.gain * self.weight

    @property
    def steering(self) -> tuple[int, ...]:
        return self.rest.steering

    def forward(self, x: Tensor, *v: Tensor) -> Tensor:
        w, strength = self._laws(x)
        return self.rest(x, *v) + (w.mT * strength.unsqueeze(-2)) @ w

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        w, strength = self._laws(x)
        return self.rest.times(x, vector, *v) + (strength * (vector @ w.mT)) @ w

    def tangent(self, x: Tensor, *v: Tensor) -> Tensor:
        """Return the derivative of the flow R(x) e in the effort e, which the resistors feel too."""
        rows, (side, power) = self.coefficients(), self.table
        w, (knot, width, size) = rows[:, :-3], rows[:, -3:].mT
        effort, width = self.energy.gradient(x) @ w.mT, width.exp()
        shifted, root = effort - knot, torch.hypot(effort - knot, width)
        slope = torch.where(
            side == 0, root**power * (1 + power * effort * shifted / root**2), (1 + side * shifted / root) / 2
        )
        return self.rest(x, *v) + (w.mT * (size.square() * slope).unsqueeze(-2)) @ w

    def _laws(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, (side, power) = self.coefficients(), self.table
        w, (knot, width, size) = rows[:, :-3], rows[:, -3:].mT
        effort = self.energy.gradient(x) @ w.mT
        return w, size.square() * conductance(effort, knot, side, width.exp(), power)


def conductance(effort: Tensor, knot: Tensor, side: Tensor, width: Tensor, power: Tensor) -> Tensor:
    """Return κ(σ), the flow over the effort.

    With a side of 0 it is |σ − knot|^power, rounded over the width: a power of −1 is dry friction, −½ an
    orifice and 1 drag. With a side of ±1 the flow is a rounded ramp through zero, which has the slope 1 on
    that side of the knot and 0 on the other.
    """
    root = torch.hypot(effort - knot, width)
    ramp = (1 + side * (effort - 2 * knot) / (root + torch.hypot(knot, width))) / 2
    return torch.where(side == 0, root**power, ramp.clamp_min(0))
