"""A J or R that depends on inputs, such as a duty cycle or a valve's opening, which steer power."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.model.part import Part


class Steered(Part):
    """M(x, v) = part(xv), where xv is x followed by v, and only the listed `inputs` of v are not zero.

    The part is a J or R on a basis of n + m variables. It is skew or semidefinite at any point, so also
    for any command.
    """

    def __init__(self, part: Part, inputs: Sequence[int]) -> None:
        super().__init__()
        self.part, self.inputs = part, list(inputs)

    @property
    def steering(self) -> tuple[int, ...]:
        return tuple(self.inputs)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return self.part(self._joined(x, v))

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        return self.part.times(self._joined(x, *v), vector)

    def _joined(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.cat([x, v * v.new_tensor([k in self.inputs for k in range(v.shape[-1])])], -1)
