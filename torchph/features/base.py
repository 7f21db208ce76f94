"""What a basis is, and what supplies one."""

from abc import ABC, abstractmethod
from typing import Literal

from torch import Tensor, nn

from torchph.kernels import Kernel

Role = Literal["H", "J", "R", "G"]


class Basis(nn.Module):
    """`size` scalar functions φ(x), scaled so that the function φ(x)·w has norm ‖w‖."""

    size: int

    def forward(self, x: Tensor) -> Tensor:
        """Return φ(x). Shapes: (..., n) -> (..., size)."""
        raise NotImplementedError

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∂φ/∂x in closed form. Shapes: (..., n) -> (..., n, size)."""
        raise NotImplementedError

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        """Return the gradient of φ(x)·w. Shapes: (..., n), (size,) -> (..., n)."""
        return self.gradient(x) @ w


class Features(ABC):
    """A way to turn a kernel into a finite basis."""

    @abstractmethod
    def basis(self, kernel: Kernel, n_states: int, role: Role) -> Basis:
        """Return the basis of one part.

        R and G get features of the kernel k. J gets features of k², which span the skew part of
        φ* Q φ. H gets features whose gradients matter, so its kernel must be differentiable.
        """
