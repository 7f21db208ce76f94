"""Parts that are added to a model's own. `EnergySum` is the sum of energies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchph.model.part import Part


class PartSum(Part):
    """The sum of several J, R, G or sensors. A sum of skew or of semidefinite matrices is one too."""

    def __init__(self, terms: Sequence[Part]) -> None:
        super().__init__()
        self.terms: Any = nn.ModuleList(terms)

    @property
    def steering(self) -> tuple[int, ...]:
        return tuple(sorted({k for term in self.terms for k in term.steering}))

    def forward(self, x: Tensor, *v: Tensor) -> Tensor:
        # Every sensor takes v, but of matrices only the steered ones do.
        first, *rest = (term(x, *(term.given(*v) if self.steering else v)) for term in self.terms)
        return sum(rest, first)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        first, *rest = (term.times(x, vector, *term.given(*v)) for term in self.terms)
        return sum(rest, first)


class Gated(Part):
    """g times any part, where g = gain ⊙ weight is shaped (1,) and starts at zero.

    Unless it is `signed`, |g| stands for g, so that an R stays semidefinite and an H bounded below.
    """

    gain: Tensor

    def __init__(self, part: Part, gain: Tensor, signed: bool) -> None:
        super().__init__()
        self.part, self.signed = part, signed
        self.register_buffer("gain", gain)
        self.weight = nn.Parameter(torch.zeros_like(gain))

    @property
    def steering(self) -> tuple[int, ...]:
        return self.part.steering

    def forward(self, *signals: Tensor) -> Tensor:
        return self._factor() * self.part(*signals)

    def gradient(self, x: Tensor) -> Tensor:
        return self._factor() * self.part.gradient(x)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        return self._factor() * self.part.times(x, vector, *v)

    def _factor(self) -> Tensor:
        g = (self.gain * self.weight)[0]
        # `abs` has no slope at zero, so the gate would never open.
        return g if self.signed else torch.where(g < 0, -g, g)
