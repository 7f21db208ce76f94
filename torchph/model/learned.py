"""The learned parts. Their structure holds for any weights, so no optimiser can break it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchph.features.base import Basis
from torchph.features.terms import Affine, One
from torchph.model.part import Part, matvec
from torchph.model.stamps import Stamp, bears, stamp_of


class Expansion(Part):
    """A part built on the matrix Σₖ φₖ(x) Wₖ, where W = gain ⊙ weight has shape (size, rows, columns).

    `gain` carries the units, so that weights are of order one, and is zero for an entry that is not free.
    """

    gain: Tensor
    _first: Stamp = ()

    def __init__(self, basis: Basis, gain: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("gain", gain.contiguous())
        self.weight = nn.Parameter(torch.zeros_like(self.gain))
        self._constant = isinstance(basis, One)

    @property
    def fresh(self) -> bool:
        """Whether the weights are still the random ones that the part was built with."""
        return bool(self._first) and bears(self.parameters(recurse=False), self._first)

    def mark_fresh(self) -> None:
        """Declare that the present weights were never fitted."""
        self._first = stamp_of([self.weight])

    def coefficients(self) -> Tensor:
        return self.gain * self.weight

    def expand(self, x: Tensor) -> Tensor:
        """Return Σₖ φₖ(x) Wₖ. Shapes: (..., n) -> (..., rows, columns)."""
        return (self.basis(x) @ self.coefficients().flatten(1)).unflatten(-1, self.gain.shape[1:])

    def _matrix(self, x: Tensor) -> Tensor:
        """Like `expand`, but a constant stays one matrix, which multiplies a batch much faster."""
        return self.coefficients()[0] if self._constant else self.expand(x)


class Energy(Expansion):
    """H(x) = φ(x)·w, so that ∇H(x) = B(x) w. W is (size, 1, 1)."""

    def forward(self, x: Tensor) -> Tensor:
        return self.basis(x) @ self.coefficients().flatten()

    def gradient(self, x: Tensor) -> Tensor:
        return self.basis.slope(x, self.coefficients().flatten())


class Bowl(Expansion):
    """H(x) = ½‖A m(x)‖² + ½ floor ‖m(x)‖², which grows wherever the basis m does. W is Aᵀ, (size, r, 1)."""

    def __init__(self, basis: Basis, gain: Tensor, floor: float) -> None:
        super().__init__(basis, gain)
        self.floor = floor

    def forward(self, x: Tensor) -> Tensor:
        m = self.basis(x)
        return ((m @ self.coefficients()[..., 0]).square().sum(-1) + self.floor * m.square().sum(-1)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        m, A = self.basis(x), self.coefficients()[..., 0]
        pull = torch.add(m @ (A @ A.mT), m, alpha=self.floor)
        if isinstance(self.basis, Affine):
            return pull[..., 1:] / self.basis.scale
        return matvec(self.basis.gradient(x), pull)


class Wall(Part):
    """H(x) = ½ Σ stiffness · (distance of each state beyond [low, high])². It is zero inside that box."""

    low: Tensor
    high: Tensor
    stiffness: Tensor

    def __init__(self, low: Tensor, high: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        for name, value in {"low": low, "high": high, "stiffness": stiffness}.items():
            self.register_buffer(name, value)

    def forward(self, x: Tensor) -> Tensor:
        return self._beyond(x).square() @ self.stiffness / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.stiffness * self._beyond(x)

    def _beyond(self, x: Tensor) -> Tensor:
        return x - torch.minimum(torch.maximum(x, self.low), self.high)


class EnergySum(Part):
    """H(x) = Σ Hᵢ(x)."""

    def __init__(self, terms: Sequence[Part]) -> None:
        super().__init__()
        self.terms: Any = nn.ModuleList(terms)

    def forward(self, x: Tensor) -> Tensor:
        first, *rest = (term(x) for term in self.terms)
        return sum(rest, first)

    def gradient(self, x: Tensor) -> Tensor:
        first, *rest = (term.gradient(x) for term in self.terms)
        return sum(rest, first)


class Interconnection(Expansion):
    """J(x) = U(x) − U(x)ᵀ with U = Σₖ φₖ Wₖ. W is (size, n, n), and free above the diagonal."""

    def forward(self, x: Tensor) -> Tensor:
        upper = self.expand(x)
        return upper - upper.mT

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        upper = self._matrix(x)
        return matvec(upper - upper.mT, vector)


class Dissipation(Expansion):
    """R(x) = Φ(x) L Lᵀ Φ(x)ᵀ with Φ = φᵀ ⊗ I. W is L, shaped (size, n, rank)."""

    def forward(self, x: Tensor) -> Tensor:
        factor = self.expand(x)
        return factor @ factor.mT

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        factor = self._matrix(x)
        return matvec(factor, matvec(factor.mT, vector))

    def resize(self, rank: int) -> None:
        """Drop the last columns of L, or add columns of zeros. A solver finds the rank that it needs."""
        kept = min(rank, self.gain.shape[-1])
        if rank != self.gain.shape[-1]:
            self.gain = torch.cat([self.gain[..., :kept], self.gain[..., :1].expand(-1, -1, rank - kept)], -1)
            resized = nn.functional.pad(self.weight.data[..., :kept], (0, rank - kept)).contiguous()
            # A live graph keeps a gradient accumulator of the old shape, until the dtype changes.
            self.weight.data = resized.new_empty(0, dtype=torch.complex64)
            self.weight.data = resized
            self.weight.grad = None

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if (stored := state_dict.get(prefix + "weight")) is not None:
            self.resize(stored.shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class InputMatrix(Expansion):
    """G(x) = Ψ(x) V. W is V, shaped (size, n, m)."""

    def forward(self, x: Tensor) -> Tensor:
        return self.expand(x)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        return matvec(self._matrix(x), vector)


class InputMap(Expansion):
    """The port's input from the command: u + Σₖ φₖ(u) Wₖ. W is (size, m, 1)."""

    def forward(self, u: Tensor) -> Tensor:
        return u + self.expand(u)[..., 0]
