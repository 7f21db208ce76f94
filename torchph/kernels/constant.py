"""The constant kernel."""

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.base import Jet, Kernel, Spectrum
from torchph.kernels.positive import Positive, show


class Constant(Kernel):
    """k(x, z) = value. It learns a J, R or G that does not depend on the state."""

    value = Positive(per_state=False)

    def __init__(self, value: Array = 1.0) -> None:
        super().__init__()
        self.value = value

    def states(self, n_states: int) -> tuple[int, ...]:
        return ()

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return self.value.expand(torch.broadcast_shapes(x.shape, z.shape)[:-1])

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        zero = self.value.new_zeros(())
        pairs = torch.broadcast_shapes(x.shape, z.shape)
        triples = torch.broadcast_shapes(pairs, c.shape)
        return Jet(self.pair(x, z), zero.expand(pairs), zero.expand(triples[:-1]), zero.expand(triples))

    def draw_width(self, n_states: int) -> int:
        return 0

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        return torch.zeros(count, 0, dtype=torch.float64)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        return Spectrum(draws.new_zeros(draws.shape[0], n_states), self.value.sqrt().expand(draws.shape[0]))

    def extra_repr(self) -> str:
        return show(self.value)
