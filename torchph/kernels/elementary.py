"""Kernels with a length scale, which may look at some of the states only."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.kernels.base import Jet, Kernel, Spectrum
from torchph.kernels.positive import Positive, show


class Elementary(Kernel):
    """Picks the states in `dims`. Subclasses write `_pair`, `_jet` and `_spectrum` on those alone."""

    lengthscale = Positive()

    def __init__(self, lengthscale: Array, dims: Sequence[int] | int | None) -> None:
        super().__init__()
        self.lengthscale = lengthscale
        self.dims = None if dims is None else _checked(dims)

    def states(self, n_states: int) -> tuple[int, ...]:
        states = tuple(range(n_states)) if self.dims is None else self.dims
        if max(states) >= n_states:
            raise ValueError(
                f"The kernel {self} acts on state {max(states)}, but the states are 0 to {n_states - 1}."
            )
        for name, raw in self.named_parameters():
            if raw.numel() not in (1, len(states)):
                raise ValueError(
                    f"The kernel {self} has {raw.numel()} values of {name.removeprefix('raw_')}, but acts on "
                    f"{len(states)} states. Give one number, or one for each state."
                )
        return states

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return self._pair(self._pick(x), self._pick(z))

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        jet = self._jet(self._pick(x), self._pick(z), self._pick(c))
        if self.dims is None:
            return jet
        place = self._placement(x.shape[-1], x)
        return Jet(jet.value, jet.gradient @ place, jet.section, jet.section_gradient @ place)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        frequency, amplitude = self._spectrum(draws)
        if self.dims is not None:
            frequency = frequency @ self._placement(n_states, draws)
        return Spectrum(frequency, amplitude)

    def extra_repr(self) -> str:
        return f"lengthscale={show(self.lengthscale)}" + ("" if self.dims is None else f", dims={self.dims}")

    def _pair(self, x: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        raise NotImplementedError

    def _spectrum(self, draws: Tensor) -> Spectrum:
        raise NotImplementedError

    def _width(self, n_states: int) -> int:
        return n_states if self.dims is None else len(self.dims)

    def _pick(self, x: Tensor) -> Tensor:
        return x if self.dims is None else x[..., list(self.dims)]

    def _placement(self, n_states: int, like: Tensor) -> Tensor:
        return self._pick(torch.eye(n_states, dtype=like.dtype, device=like.device)).mT


def _checked(dims: Sequence[int] | int) -> tuple[int, ...]:
    try:
        picked = tuple(map(operator.index, [dims] if isinstance(dims, int) else dims))
    except TypeError:
        picked = ()
    if not picked or min(picked) < 0 or len(set(picked)) < len(picked):
        raise ValueError(f"dims must be different state numbers, counting from 0, not {dims!r}.")
    return picked
