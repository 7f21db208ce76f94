"""Kernels made of other kernels: the square, beside the sum and product that `+` and `*` return."""

import math

import torch
from torch import Tensor

from torchph.kernels.base import Jet, Kernel, Product, Spectrum, Sum, product_rule
from torchph.kernels.gaussian import Gaussian

__all__ = ["Product", "Square", "Sum"]


class Square(Kernel):
    """k², the kernel of each entry of J."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def states(self, n_states: int) -> tuple[int, ...]:
        return self.kernel.states(n_states)

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return self.kernel.pair(x, z).square()

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        jet = self.kernel.jet(x, z, c)
        return product_rule(jet, jet)

    def draw_width(self, n_states: int) -> int:
        return self.kernel.draw_width(n_states) * (1 if isinstance(self.kernel, Gaussian) else 2)

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        if isinstance(self.kernel, Gaussian):
            return self.kernel.draw(count, n_states, generator)
        first, second = (self.kernel.draw(count, n_states, generator, alone=False) for _ in range(2))
        return torch.cat([first, second[torch.randperm(count, generator=generator)]], 1)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        if isinstance(self.kernel, Gaussian):
            # The square is again a Gaussian, and one quasi-random sequence is more even than a sum of two.
            frequency, amplitude = self.kernel.spectrum(draws, n_states)
            return Spectrum(frequency * math.sqrt(2), amplitude)
        first, second = (self.kernel.spectrum(half, n_states) for half in draws.tensor_split(2, 1))
        return Spectrum(first.frequency + second.frequency, first.amplitude * second.amplitude)

    def __repr__(self) -> str:
        return f"({self.kernel!r})**2"
