"""Sums, products and squares of kernels."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add, mul
from typing import Any

import torch
from torch import Tensor, nn

from torchph.kernels.base import Jet, Kernel, Spectrum
from torchph.kernels.gaussian import Gaussian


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
        return reduce(_product_rule, [term.jet(x, z, c) for term in self.terms])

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
        return _product_rule(jet, jet)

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
        return f"({self.kernel!r})²"


def _product_rule(a: Jet, b: Jet) -> Jet:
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
