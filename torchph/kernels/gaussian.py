"""The Gaussian kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.draws import normal, uniform
from torchph.kernels.radial import Radial


class Gaussian(Radial):
    """k(x, z) = exp(−½ ‖(x − z) / lengthscale‖²). Its functions are smooth and bounded.

    Args:
        lengthscale: The paper's σ, in the units of the states: one number, or one for each state in `dims`.
        dims: The states that the kernel acts on, counting from 0. All by default.
    """

    def __init__(self, lengthscale: Array = 1.0, *, dims: Sequence[int] | int | None = None) -> None:
        super().__init__(lengthscale, dims)

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        return torch.cat(normal(uniform(count, self._width(n_states), generator)), 1)

    def _profile(self, squared: Tensor) -> Tensor:
        return torch.exp(-0.5 * squared)

    def _profiles(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = self._profile(squared)
        return value, value, value
