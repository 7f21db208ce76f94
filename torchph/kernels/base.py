"""What every kernel provides, and the kernels that its `+` and `*` return.

`Kernel` makes sums, products and constants, and each of those is a `Kernel`, so they share one file.
"""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from operator import add, mul
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_columns, batch_shape
from torchph.kernels.positive import Positive, show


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
        return Sum([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        # The built-in sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        if isinstance(other, Kernel):
            return Product([self, other])
        if not isinstance(other, Real | Tensor):
            return NotImplemented
        if not other > 0:
            raise ValueError(f"A kernel can only be scaled by a positive number, not {other}.")
        return Product([Constant(other), self])

    __rmul__ = __mul__


class Constant(Kernel):
    """k(x, z) = value. It learns a J, R or G that does not depend on the state."""

    value = Positive(per_state=False)

    def __init__(self, value: Array = 1.0) -> None:
        super().__init__()
        self.value = value

    def states(self, n_states: int) -> tuple[int, ...]:
        return ()

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return self.value.expand(batch_shape(x, z))

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        zero = self.value.new_zeros(())
        pairs, triples = (*batch_shape(x, z), x.shape[-1]), (*batch_shape(x, z, c), x.shape[-1])
        return Jet(self.pair(x, z), zero.expand(pairs), zero.expand(triples[:-1]), zero.expand(triples))

    def draw_width(self, n_states: int) -> int:
        return 0

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        return torch.zeros(count, 0, dtype=torch.float64)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        return Spectrum(draws.new_zeros(draws.shape[0], n_states), self.value.sqrt().expand(draws.shape[0]))

    def extra_repr(self) -> str:
        return show(self.value)


class Combination(Kernel):
    """A kernel made of `terms`. Its draws are theirs, side by side."""

    def __init__(self, terms: Sequence[Kernel]) -> None:
        super().__init__()
        nested: list[Any] = [term.terms if type(term) is type(self) else [term] for term in terms]
        self.terms: Any = nn.ModuleList(term for group in nested for term in group)

    def states(self, n_states: int) -> tuple[int, ...]:
        return tuple(sorted({state for term in self.terms for state in term.states(n_states)}))

    def require_smooth(self) -> None:
        for term in self.terms:
            term.require_smooth()

    def draw_width(self, n_states: int) -> int:
        return sum(term.draw_width(n_states) for term in self.terms)

    def _spectra(self, draws: Tensor, n_states: int) -> list[Spectrum]:
        blocks = draws.split([term.draw_width(n_states) for term in self.terms], 1)
        return [term.spectrum(block, n_states) for term, block in zip(self.terms, blocks, strict=True)]


class Sum(Combination):
    """k = k₁ + k₂ + …. Each frequency belongs to one term, as the first columns of the draws say."""

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return reduce(add, [term.pair(x, z) for term in self.terms])

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        jets = [term.jet(x, z, c) for term in self.terms]
        return Jet(*(reduce(add, fields) for fields in zip(*jets, strict=True)))

    def draw_width(self, n_states: int) -> int:
        return len(self.terms) + super().draw_width(n_states)

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        terms = len(self.terms)
        if count < terms:
            raise ValueError(f"The kernel {self} has {terms} terms, so count must be at least {2 * terms}.")
        # One frequency is enough for a constant, unless another factor is going to multiply it.
        hungry = [index for index, term in enumerate(self.terms) if term.states(n_states) or not alone] or [0]
        shares = [1] * terms
        for place, index in enumerate(hungry):
            shares[index] += len(range(place, count - terms, len(hungry)))
        owner = [torch.full((share, 1), math.sqrt(count / share), dtype=torch.float64) for share in shares]
        blocks = [
            term.draw(share, n_states, generator, alone=alone)
            for term, share in zip(self.terms, shares, strict=True)
        ]
        return torch.cat([torch.block_diag(*owner), torch.block_diag(*blocks)], 1)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        owner = draws[:, : len(self.terms)]
        frequencies, amplitudes = zip(*self._spectra(draws[:, len(self.terms) :], n_states), strict=True)
        frequency = (torch.stack(frequencies, 1) * (owner > 0).unsqueeze(-1)).sum(1)
        return Spectrum(frequency, (torch.stack(amplitudes, 1) * owner).sum(1))

    def __repr__(self) -> str:
        return "(" + " + ".join(map(repr, self.terms)) + ")"


class Product(Combination):
    """k = k₁ k₂ …. Its frequencies are sums of independent frequencies of the factors."""

    def pair(self, x: Tensor, z: Tensor) -> Tensor:
        return reduce(mul, [term.pair(x, z) for term in self.terms])

    def jet(self, x: Tensor, z: Tensor, c: Tensor) -> Jet:
        return reduce(product_rule, [term.jet(x, z, c) for term in self.terms])

    def draw(self, count: int, n_states: int, generator: torch.Generator, *, alone: bool = True) -> Tensor:
        alone = alone and sum(bool(term.states(n_states)) for term in self.terms) < 2
        blocks = [term.draw(count, n_states, generator, alone=alone) for term in self.terms]
        # Quasi-random sequences are correlated row by row until they are shuffled.
        return torch.cat([block[torch.randperm(count, generator=generator)] for block in blocks], 1)

    def spectrum(self, draws: Tensor, n_states: int) -> Spectrum:
        frequencies, amplitudes = zip(*self._spectra(draws, n_states), strict=True)
        return Spectrum(reduce(add, frequencies), reduce(mul, amplitudes))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.terms))


def product_rule(a: Jet, b: Jet) -> Jet:
    """Return the jet of the product of two kernels."""
    a_value, b_value = a.value.unsqueeze(-1), b.value.unsqueeze(-1)
    return Jet(
        a.value * b.value,
        a.gradient * b_value + a_value * b.gradient,
        a.section * b.value + a.value * b.section,
        a.section_gradient * b_value
        + a.section.unsqueeze(-1) * b.gradient
        + a.gradient * b.section.unsqueeze(-1)
        + a_value * b.section_gradient,
    )
