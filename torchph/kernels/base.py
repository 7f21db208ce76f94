"""What every kernel provides."""

from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_columns


class Jet(NamedTuple):
    """k(x, z) and its section s = c·∂k/∂z, each (...), with their gradients in x, each (..., n)."""

    value: Tensor
    gradient: Tensor
    section: Tensor
    section_gradient: Tensor


class Spectrum(NamedTuple):
    """k(x, z) ≈ mean of amplitude² cos(frequency·(x − z)). Shapes: (count, n) and (count,)."""

    frequency: Tensor
    amplitude: Tensor


class Kernel(nn.Module):
    """A positive definite function k(x, z) of two states.

    Sums, products and positive multiples of kernels are kernels. Each part of a model takes its own
    copy, so one kernel can serve any number of parts and models.
    """

    def forward(self, x: Array, z: Array = None) -> Tensor:
        """Return k(xᵢ, zⱼ), with z = x by default. Shapes: (..., N, n), (M, n) -> (..., N, M)."""
        x = as_columns(x, "x")
        z = x if z is None else as_columns(z, "z")
        if x.shape[-1] != z.shape[-1]:
            raise ValueError(f"x has {x.shape[-1]} columns but z has {z.shape[-1]}.")
        self.states(x.shape[-1])
        like = next(self.parameters(), x)
        return self.pair(x.to(like).unsqueeze(-2), z.to(like).unsqueeze(-3))

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        """Return k(x, z). Shapes: (..., n), (..., n) -> (...), with broadcasting."""
        raise NotImplementedError

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        """Return k and its derivatives in closed form. x, z and the direction c broadcast as (..., n)."""
        raise NotImplementedError

    def states(self, n_states: int) -> tuple[int, ...]:
        """Return the states that k varies with, or raise if it does not fit a model of this size."""
        return tuple(range(n_states))

    def require_smooth(self) -> None:
        """Raise if the kernel's functions have no gradient."""

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        """Return `count` rows of random numbers from which `spectrum` makes frequencies.

        The rows stay valid when length scales change. `alone` is false for a factor of a product.
        """
        raise ValueError(
            f"The kernel {self} is not stationary, so it has no Fourier features. "
            "Use Nystrom(x, count) or Exact(x)."
        )

    def draw_width(self, n_states: int) -> int:
        """Return how many columns `draw` gives."""
        raise NotImplementedError

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        """Return the frequencies of `draws`, differentiably in the kernel's parameters."""
        raise NotImplementedError

    def __add__(self, other: "Kernel") -> "Kernel":
        from torchph.kernels.algebra import Sum

        return Sum([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        from torchph.kernels.algebra import Product
        from torchph.kernels.constant import Constant

        if isinstance(other, Kernel):
            return Product([self, other])
        if not isinstance(other, Real | Tensor):
            return NotImplemented
        if not other > 0:
            raise ValueError(f"A kernel can only be scaled by a positive number, not {other}.")
        return Product([Constant(other), self])

    __rmul__ = __mul__
