"""The polynomial kernel."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.base import Jet
from torchph.kernels.elementary import Elementary


class Polynomial(Elementary):
    """k(x, z) = (offset + x·z / lengthscale²)^degree. An H built on it need not be bounded below.

    Args:
        degree: The highest total power.
        offset: With 0, only the powers of exactly that degree remain.
        lengthscale: In the units of the states: one number, or one for each state in `dims`.
        dims: The states that the kernel acts on, counting from 0. All by default.
    """

    def __init__(
        self,
        degree: int = 2,
        *,
        offset: float = 1.0,
        lengthscale: Array = 1.0,
        dims: Sequence[int] | int | None = None,
    ) -> None:
        super().__init__(lengthscale, dims)
        if not isinstance(degree, Integral) or degree < 1:
            raise ValueError(f"degree must be a whole number from 1 up, not {degree!r}. For 0 use Constant.")
        if not isinstance(offset, Real) or not 0 <= offset < math.inf:
            raise ValueError(f"offset must be a finite number that is not negative, not {offset!r}.")
        self.degree: int = int(degree)
        self.offset: float = float(offset)

    def extra_repr(self) -> str:
        return f"degree={self.degree}, offset={self.offset:g}, {super().extra_repr()}"

    def _pair(self, x: Tensor, z: Tensor) -> Tensor:
        return (self.offset + (x * (z / self.lengthscale.square())).sum(-1)) ** self.degree

    def _jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        degree, metric = self.degree, self.lengthscale.pow(-2)
        z, c = z * metric, c * metric
        inner, along = self.offset + (x * z).sum(-1), (x * c).sum(-1)
        first = degree * inner ** (degree - 1)
        second = degree * (degree - 1) * inner ** max(degree - 2, 0)
        bend = first.unsqueeze(-1) * c + (second * along).unsqueeze(-1) * z
        return Jet(inner**degree, first.unsqueeze(-1) * z, first * along, bend)
