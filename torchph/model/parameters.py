"""Constant parts that the user gives as an `nn.Parameter`. They hold that very parameter, at any value."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchph.model.operations import TORCH, Operations
from torchph.model.part import Part
from torchph.model.zeros import structured


class ParameterMatrix(Part):
    """J is the parameter's skew part, and G the parameter itself. R is its symmetric part, with the diagonal
    raised if that is not semidefinite.

    `order` lists all the states, as `lifted` takes them. The flat places `zeros` stay zero.
    """

    def __init__(self, matrix: nn.Parameter, role: str, order: Sequence[int], zeros: Sequence[int]) -> None:
        super().__init__()
        self.matrix, self.role, self.order, self.zeros = matrix, role, list(order), list(zeros)

    def forward(self, x: Tensor) -> Tensor:
        return self._value(x).expand(*x.shape[:-1], -1, -1)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        return vector @ self._value(x).mT

    def structured(self, matrix: Any, do: Operations) -> Any:
        """Return the part's matrix for a value of the parameter, as a tensor or as symbols."""
        matrix = matrix.reshape(len(self.order), -1)
        if self.role != "R" and not self.zeros:
            return (matrix - matrix.T) / 2 if self.role == "J" else matrix
        return structured(matrix, self.role, self.zeros, self.order, do)

    def _value(self, like: Tensor) -> Tensor:
        return self.structured(self.matrix.to(like.dtype), TORCH)


class ParameterEnergy(Part):
    """H(x) = ½ xᵀ Q x, where Q is kept semidefinite as an R is."""

    def __init__(self, Q: ParameterMatrix) -> None:
        super().__init__()
        self.Q = Q

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.Q.times(x, x)).sum(-1) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.Q.times(x, x)


class ParameterSensor(Part):
    """z = C x or z = C x + D v, by the width of the parameter."""

    def __init__(self, matrix: nn.Parameter) -> None:
        super().__init__()
        self.matrix = matrix

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        matrix = torch.atleast_2d(self.matrix).to(x.dtype)
        return torch.cat([x, v], -1)[..., : matrix.shape[1]] @ matrix.mT


def parameter_part(given: nn.Parameter, role: str, checked: Tensor, zeros: Sequence[int]) -> Part:
    """Return the part for a parameter whose present value, as a matrix, is `checked`."""
    square = role in ("H", "R")
    order = (
        checked.diagonal().argsort(descending=True, stable=True).tolist() if square else range(len(checked))
    )
    matrix = ParameterMatrix(given, "R" if square else "J" if role == "J" else "G", order, zeros)
    return ParameterEnergy(matrix) if role == "H" else matrix
