"""The Matérn kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.draws import normal, uniform
from torchph.kernels.radial import Radial


class Matern(Radial):
    """k = p(s) e⁻ˢ with s = √(2ν) ‖(x − z) / lengthscale‖, for laws with kinks or sharp bends.

    p is 1, 1 + s and 1 + s + s²/3 for ν = 0.5, 1.5 and 2.5.

    Args:
        lengthscale: In the units of the states: one number, or one for each state in `dims`.
        nu: The smoothness ν. H needs at least 1.5.
        dims: The states that the kernel acts on, counting from 0. All by default.
    """

    def __init__(
        self, lengthscale: Array = 1.0, *, nu: float = 2.5, dims: Sequence[int] | int | None = None
    ) -> None:
        super().__init__(lengthscale, dims)
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, not {nu!r}. For smoother functions use Gaussian.")
        self.nu = float(nu)

    def require_smooth(self) -> None:
        if self.nu < 1:
            raise ValueError(
                f"The kernel {self} is too rough to carry grad H: its functions have no gradient. "
                "Give H a Matern kernel with nu=1.5 or nu=2.5, or a Gaussian."
            )

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        from scipy.special import gammaincinv

        # The spectrum is Student's t with 2ν degrees of freedom: a normal over the root of a gamma.
        points = uniform(count, self._width(n_states) + 1, generator)
        gamma = torch.from_numpy(gammaincinv(self.nu, points[:, :1].numpy())) / self.nu
        frequency, amplitude = normal(points[:, 1:])
        return torch.cat([frequency / gamma.sqrt(), amplitude], 1)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"

    def _profile(self, squared: Tensor) -> Tensor:
        s = self._distance(squared)
        decay = torch.exp(-s)
        if self.nu == 0.5:
            return decay
        return (1 + s) * decay if self.nu == 1.5 else (1 + s + s.square() / 3) * decay

    def _profiles(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self.require_smooth()
        s = self._distance(squared)
        decay = torch.exp(-s)
        linear = (1 + s) * decay
        if self.nu == 1.5:
            return linear, 3 * decay, 9 * decay / s
        return linear + s.square() / 3 * decay, 5 / 3 * linear, 25 / 3 * decay

    def _distance(self, squared: Tensor) -> Tensor:
        # The root has no derivative at zero, where every sample meets itself.
        return (2 * self.nu * squared).clamp_min(torch.finfo(squared.dtype).eps ** 2).sqrt()
