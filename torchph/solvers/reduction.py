"""Smaller bases that fit the same samples equally well.

A weight that no sample sees only adds to the penalty, so it is zero at the minimum. On a few states,
most combinations of Fourier features are of that kind.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchph.features.base import Basis
from torchph.features.sections import CUTOFF
from torchph.model.learned import Bowl, Energy, Expansion

_NUMBERS = 2**21


def design(part: Expansion, x: Tensor) -> Tensor:
    """Return the rows through which the states x see the basis, each state of ∇H in its own units."""
    if not isinstance(part, Energy):
        return part.basis(x)
    slopes = part.basis.gradient(x)
    size = slopes.detach().square().mean((0, 2), keepdim=True).sqrt()
    return (slopes / torch.where(size > 0, size, 1)).flatten(0, 1)


def seen_directions(part: Expansion, x: Tensor) -> Tensor | None:
    """Return orthonormal columns that span the weights which the states x see, or None if that is all."""
    size = part.basis.size
    if isinstance(part, Bowl) or (part.gain != part.gain[:1]).any():
        return None
    width = x.shape[1] if isinstance(part, Energy) else 1
    if len(x) * width <= size:
        _, singular, vectors = torch.linalg.svd(design(part, x.to(part.gain)).detach(), full_matrices=False)
        values, vectors = singular.square(), vectors.mT
    else:
        gram = part.gain.new_zeros(size, size)
        for block in x.split(max(256, _NUMBERS // (size * width))):
            rows = design(part, block.to(gram)).detach()
            gram.addmm_(rows.mT, rows)
        values, vectors = (tensor.flip(-1) for tensor in torch.linalg.eigh(gram))
    # Sections were cut at CUTOFF when they were made, and rounding must not cut them again.
    kept = max(1, int((values > 0.5 * CUTOFF * values[0]).sum()))
    return None if kept == size else vectors[:, :kept]


class Tabulated(Basis):
    """A basis that remembers its values at the given tensors of states, which a solver keeps returning to."""

    def __init__(self, basis: Basis, states: Iterable[Tensor]) -> None:
        super().__init__()
        self.basis, self.size = basis, basis.size
        # Holding the tensors keeps their ids from being reused.
        self._states = {id(x): x for x in states}
        self._tables: dict[tuple[str, int], Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        return self._table("forward", x) if id(x) in self._states else self.basis(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self._table("gradient", x) if id(x) in self._states else self.basis.gradient(x)

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        return self._table("gradient", x) @ w if id(x) in self._states else self.basis.slope(x, w)

    def _table(self, method: str, x: Tensor) -> Tensor:
        if (method, id(x)) not in self._tables:
            self._tables[method, id(x)] = getattr(self.basis, method)(x).detach()
        return self._tables[method, id(x)]
