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


def _saturate(z: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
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
    _by: Tensor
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

        def table(rows: list[list[int]]) -> list[list[int]]:
            depth = max([1, *map(len, rows)])
            return [[row[d] if d < len(row) else one for row in rows] for d in range(depth)]

        indices = {
            "_products": table(self.factors),
            "_lowered": table(lowered),
            "_by": [v for _, v, _ in entries],
            "_of": [k for k, _, _ in entries],
        }
        for name, index in indices.items():
            self.register_buffer(name, torch.tensor(index, dtype=torch.long, device=centre.device), False)
        self.register_buffer("_spread", centre.new_tensor(spread).reshape(-1, len(centre)) / scale, False)

    def forward(self, x: Tensor) -> Tensor:
        return _product(self._variables(x)[0], self._products)

    def gradient(self, x: Tensor) -> Tensor:
        entries = self._entries(x).unsqueeze(-2) * self._spread.mT
        return entries.new_zeros(*entries.shape[:-1], self.size).index_add(-1, self._of, entries)

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        return self._entries(x) @ (w[self._of, None] * self._spread)

    def _variables(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = (x - self.centre) / self.scale
        values, beyond = _saturate(z, self.low, self.high)
        if self.angles:
            values = torch.cat([values, self._circle(z, 0.0)], -1)
        return nn.functional.pad(values, (0, 1), value=1.0), beyond, z

    def _entries(self, x: Tensor) -> Tensor:
        values, beyond, z = self._variables(x)
        slopes = 1 - beyond.square()
        if self.angles:
            slopes = torch.cat([slopes, self._circle(z, math.pi / 2)], -1)
        return _product(values, self._lowered) * slopes[..., self._by]

    def _circle(self, z: Tensor, phase: float) -> Tensor:
        angle = z[..., self.angles] + phase
        return torch.stack([angle.cos(), angle.sin()], -1).flatten(-2)


def _product(values: Tensor, table: Tensor) -> Tensor:
    # Unlike `prod`, a chain of products has a cheap and exact derivative where a factor is zero.
    return reduce(torch.mul, values[..., table].unbind(-2))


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
        return self._values(x)[0]

    def gradient(self, x: Tensor) -> Tensor:
        value, v, root, beyond = self._values(x)
        _, scale, _, _, side, _, power = self.table
        # d log(side v + root) / dv is side / root for a ramp, and v / root² for a power of |v|.
        slope = value * power * (side + (1 - side.abs()) * v / root) / root * (1 - beyond.square()) / scale
        return slope.unsqueeze(-2) * (self.state == torch.arange(x.shape[-1], device=x.device)[:, None])

    def _values(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        knot, scale, low, high, side, width, power = self.table
        v, beyond = _saturate((x[..., self.state] - knot) / scale, low, high)
        root = torch.hypot(v, width)
        return ((side * v + root) / (1 + side.abs())) ** power, v, root, beyond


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
