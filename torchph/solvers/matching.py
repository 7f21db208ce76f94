"""A small least-squares problem: make a model's (dx, y) match a target at a few points."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from torchph.solvers.jacobian import FreeWeights, Sensitivity, predict


@dataclass(frozen=True)
class Matching:
    """The cost ‖(prediction − target) ⊙ emphasis‖² + Σ precision (vector − anchor)², for `minimise`.

    `target` is (N, c) and `emphasis` (c,), where c is n, or n + m if y counts too.
    """

    weights: FreeWeights
    x: Tensor
    u: Tensor
    target: Tensor
    emphasis: Tensor
    precision: Tensor
    anchor: Tensor
    vector: Tensor

    @cached_property
    def residual(self) -> Tensor:
        self.weights.set(self.vector)
        predicted = predict(self.weights.model, self.x, self.u)[:, : len(self.emphasis)]
        return ((predicted - self.target) * self.emphasis).flatten()

    @cached_property
    def cost(self) -> float:
        return float(self.residual.square().sum() + self.precision @ (self.vector - self.anchor).square())

    def normal(self) -> tuple[Tensor, Tensor]:
        self.weights.set(self.vector)
        columns = self.weights.jacobian(Sensitivity(self.weights.model, self.x, self.u))
        columns = (columns[:, : len(self.emphasis)] * self.emphasis[:, None]).flatten(0, 1)
        gradient = self.residual @ columns
        extra = self.weights.curvature(self.vector, gradient) + self.precision
        return columns.mT @ columns + extra.diag(), gradient + self.precision * (self.vector - self.anchor)

    def moved(self, step: Tensor) -> Self:
        return replace(self, vector=self.vector + step)
