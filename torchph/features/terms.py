"""Bases that come from no kernel, and bases made of other bases.

All but `Affine` are bounded, which is what lets an energy built on them keep growing with its bowl.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchph.features.base import Basis


def saturate(z: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return z between low and high, levelling off smoothly one unit beyond; and the level reached."""
    inside = torch.minimum(torch.maximum(z, low), high)
    beyond = (z - inside).tanh()
    return inside + beyond, beyond


class Affine(Basis):
    """m(x) = (1, z), where z = (x − centre) / scale. An infinite scale leaves a state out."""

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)
        self.size = 1 + len(centre)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.pad((x - self.centre) / self.scale, (1, 0), value=1.0)

    def gradient(self, x: Tensor) -> Tensor:
        return nn.functional.pad(self.scale.reciprocal().diag(), (1, 0)).expand(*x.shape[:-1], -1, -1)


class One(Basis):
    """The constant function."""

    size = 1

    def __init__(self) -> None:
        super().__init__()

    def forward(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[..., :1])

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).unsqueeze(-1)


class Monomials(Basis):
    """Products of scaled states z = (x − centre) / scale, each levelling off outside [low, high].

    Each entry of `factors` lists one product's variables, with repeats. Variable i < n is zᵢ, and
    variables n + 2j and n + 2j + 1 are the cosine and sine of z at the j-th of the `angles`.
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    _products: Tensor
    _lowered: Tensor
    _of: Tensor
    _spread: Tensor

    def __init__(
        self,
        centre: Tensor,
        scale: Tensor,
        low: Tensor,
        high: Tensor,
        angles: Sequence[int],
        factors: Sequence[Sequence[int]],
    ) -> None:
        super().__init__()
        for name, value in {"centre": centre, "scale": scale, "low": low, "high": high}.items():
            self.register_buffer(name, value)
        self.angles, self.factors, self.size = list(angles), [list(f) for f in factors], len(factors)
        state = [*range(len(centre)), *(i for i in angles for _ in range(2))]
        one = len(state)
        # One entry for each product and each variable in it: the product rule, laid out in advance.
        entries = [(k, v, f) for k, f in enumerate(self.factors) for v in sorted(set(f))]
        lowered = [f[: f.index(v)] + f[f.index(v) + 1 :] for _, v, f in entries]
        spread = [[f.count(v) * float(state[v] == i) for i in range(len(centre))] for _, v, f in entries]
        # Each entry's last factor is its variable's own slope, and those follow the values and the one.
        lowered = [[*f, one + 1 + v] for f, (_, v, _) in zip(lowered, entries, strict=True)]

        def selectors(rows: list[list[int]], width: int) -> Tensor:
            """Products with 0–1 matrices pick factors several times faster than indexing does."""
            picks = [
                [row[d] if d < len(row) else one for row in rows] for d in range(max([1, *map(len, rows)]))
            ]
            index = torch.tensor(picks, dtype=torch.long, device=centre.device)
            return (index[:, None] == torch.arange(width, device=centre.device)[:, None]).to(centre)

        derived = {
            "_products": selectors(self.factors, one + 1),
            "_lowered": selectors(lowered, 2 * one + 1),
            "_of": torch.tensor([k for k, _, _ in entries], dtype=torch.long, device=centre.device),
            "_spread": centre.new_tensor(spread).reshape(-1, len(centre)),
        }
        for name, value in derived.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.centre) / self.scale
        values = [saturate(z, self.low, self.high)[0], *self._circle(z, 0.0), torch.ones_like(z[..., :1])]
        return _product(torch.cat(values, -1), self._products)

    def gradient(self, x: Tensor) -> Tensor:
        entries = self._entries(x)
        cell = self._spread.argmax(1) * self.size + self._of
        flat = entries.new_zeros(*x.shape[:-1], x.shape[-1] * self.size)
        flat = flat.index_add(-1, cell, entries * (self._spread / self.scale).sum(1))
        return flat.unflatten(-1, (x.shape[-1], self.size))

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        return self._entries(x) @ (w[self._of, None] * self._spread / self.scale)

    def _entries(self, x: Tensor) -> Tensor:
        z = (x - self.centre) / self.scale
        level, beyond = saturate(z, self.low, self.high)
        values = [level, *self._circle(z, 0.0), torch.ones_like(z[..., :1])]
        slopes = [1 - beyond.square(), *self._circle(z, math.pi / 2)]
        return _product(torch.cat(values + slopes, -1), self._lowered)

    def _circle(self, z: Tensor, phase: float) -> list[Tensor]:
        angles = [z[..., i : i + 1] + phase for i in self.angles]
        return [wave for angle in angles for wave in (angle.cos(), angle.sin())]


def _product(values: Tensor, selectors: Tensor) -> Tensor:
    # Unlike `prod`, a chain of products has a cheap and exact derivative where a factor is zero.
    return reduce(torch.mul, (values @ selector for selector in selectors.unbind()))


class Bends(Basis):
    """φₖ = ((sideₖ v + √(v² + widthₖ²)) / (1 + |sideₖ|))^powerₖ, with v = (x[stateₖ] − knotₖ) / scaleₖ.

    A side of ±1 is a rounded ramp, as in an end stop or a dead zone. A side of 0 is a rounded power
    of |v|, as in dry friction or drag. v levels off outside [low, high]. `table` (7, size) holds the
    rows knot, scale, low, high, side, width and power.
    """

    state: Tensor
    table: Tensor

    def __init__(self, state: Tensor, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("state", state)
        self.register_buffer("table", table)
        self.size = len(state)

    def forward(self, x: Tensor) -> Tensor:
        return bend(self._signal(x)[0], *self.table[4:])

    def gradient(self, x: Tensor) -> Tensor:
        v, beyond = self._signal(x)
        _, scale, _, _, side, width, power = self.table
        slope = bend_slope(v, side, width, power) * (1 - beyond.square()) / scale
        return slope.unsqueeze(-2) * (self.state == torch.arange(x.shape[-1], device=x.device)[:, None])

    def _signal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        knot, scale, low, high = self.table[:4]
        return saturate((x[..., self.state] - knot) / scale, low, high)


def bend(v: Tensor, side: Tensor, width: Tensor, power: Tensor) -> Tensor:
    return ((side * v + torch.hypot(v, width)) / (1 + side.abs())) ** power


def bend_slope(v: Tensor, side: Tensor, width: Tensor, power: Tensor) -> Tensor:
    # d log(side v + root) / dv is side / root for a ramp, and v / root² for a power of |v|.
    root = torch.hypot(v, width)
    return bend(v, side, width, power) * power * (side + (1 - side.abs()) * v / root) / root


class Mixed(Basis):
    """φ(x) M − offset: fewer functions, made from those of a larger basis."""

    matrix: Tensor
    offset: Tensor

    def __init__(self, basis: Basis, matrix: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("matrix", matrix)
        self.register_buffer("offset", offset)
        self.size = matrix.shape[1]

    def forward(self, x: Tensor) -> Tensor:
        return self.basis(x) @ self.matrix - self.offset

    def gradient(self, x: Tensor) -> Tensor:
        return self.basis.gradient(x) @ self.matrix

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        return self.basis.slope(x, self.matrix @ w)


class Stack(Basis):
    """Several bases side by side: the basis of a sum of terms."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        super().__init__()
        self.bases: Any = nn.ModuleList(bases)
        self.size = sum(basis.size for basis in bases)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([basis(x) for basis in self.bases], -1)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.cat([basis.gradient(x) for basis in self.bases], -1)

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        shares = w.split([basis.size for basis in self.bases])
        return reduce(torch.add, (basis.slope(x, s) for basis, s in zip(self.bases, shares, strict=True)))
