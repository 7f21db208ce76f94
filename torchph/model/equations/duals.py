"""Dual numbers, which carry the gradient of H through its formula.

`torch.func.grad` gives the same, but takes longer at each call, and over a second at the first.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchph.model.operations import TORCH, Operations


class Dual:
    """A value (..., 1) and its gradient (..., n). The other operand may also be a number or a 0-D tensor."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.slope * other.value + other.slope * self.value)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope)

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            ratio = self.value / other.value
            return Dual(ratio, (self.slope - other.slope * ratio) / other.value)
        return Dual(self.value / other, self.slope / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        return Dual(other, 0.0) / self

    def __pow__(self, power: float) -> "Dual":
        return Dual(self.value**power, self.slope * (power * self.value ** (power - 1) if power else 0.0))


_SLOPES: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.cos,
    "cos": lambda a: -a.sin(),
    "tan": lambda a: a.cos() ** -2,
    "atan": lambda a: 1 / (1 + a * a),
    "sinh": torch.cosh,
    "cosh": torch.sinh,
    "tanh": lambda a: 1 - a.tanh() ** 2,
    "exp": torch.exp,
    "log": torch.reciprocal,
    "abs": torch.sign,
    "sign": torch.zeros_like,
}


def _elementary(name: str) -> Callable[[Any], Any]:
    plain, slope = TORCH[name], _SLOPES[name]
    return lambda a: Dual(plain(a.value), a.slope * slope(a.value)) if isinstance(a, Dual) else plain(a)


def _select(test: Any, a: Any, b: Any) -> Any:
    if not isinstance(a, Dual) and not isinstance(b, Dual):
        return TORCH["select"](test, a, b)
    a, b = (own if isinstance(own, Dual) else Dual(own, 0.0) for own in (a, b))
    return Dual(torch.where(test.value > 0, a.value, b.value), torch.where(test.value > 0, a.slope, b.slope))


DUALS: Operations = {name: _elementary(name) for name in _SLOPES} | {
    "select": _select,
    "maximum": lambda a, b: _select(a - b, a, b),
}
