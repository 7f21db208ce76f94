"""Bends of one signal each, where the signal, the knot and the width are weights like any other."""

import torch
from torch import Tensor, nn

from torchph.features.base import Basis
from torchph.features.terms import bend, bend_slope, saturate


class Ridges(Basis):
    """φₖ = ((sideₖ v + √(v² + widthₖ²)) / (1 + |sideₖ|))^powerₖ, with v = directionₖ·(x − centre) − knotₖ.

    Row k of base + gain ⊙ weight, shaped (size, n + 2), holds the direction, the knot and the logarithm
    of the width. `gain` is zero for an entry that is not free. `table` (4, size) holds the rows low,
    high, side and power. The signal directionₖ·(x − centre) levels off outside [low, high].
    """

    centre: Tensor
    base: Tensor
    gain: Tensor
    table: Tensor

    def __init__(self, centre: Tensor, base: Tensor, gain: Tensor, table: Tensor) -> None:
        super().__init__()
        for name, value in {"centre": centre, "base": base, "gain": gain, "table": table}.items():
            self.register_buffer(name, value.contiguous())
        self.weight = nn.Parameter(torch.zeros_like(self.gain))
        self.size = len(base)

    def coefficients(self) -> Tensor:
        return self.base + self.gain * self.weight

    def forward(self, x: Tensor) -> Tensor:
        rows, (low, high, side, power) = self.coefficients(), self.table
        signal, _ = saturate((x - self.centre) @ rows[:, :-2].mT, low, high)
        return bend(signal - rows[:, -2], side, rows[:, -1].exp(), power)

    def gradient(self, x: Tensor) -> Tensor:
        rows, (low, high, side, power) = self.coefficients(), self.table
        signal, beyond = saturate((x - self.centre) @ rows[:, :-2].mT, low, high)
        slope = bend_slope(signal - rows[:, -2], side, rows[:, -1].exp(), power) * (1 - beyond.square())
        return slope.unsqueeze(-2) * rows[:, :-2].mT
