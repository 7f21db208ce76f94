"""Levenberg–Marquardt, for any problem that can give its normal equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor


class Point(Protocol):
    """A value of the unknowns. `cost` is a sum of squares, and is NaN or infinite where there is none."""

    @property
    def cost(self) -> float: ...

    def normal(self) -> tuple[Tensor, Tensor]:
        """Return (A, g), such that a step d costs about cost + 2 gᵀd + dᵀA d."""

    def moved(self, step: Tensor) -> Self:
        """Return the point one step away, leaving this one usable."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Descent(Generic[P]):
    """The last accepted point, the cost after each accepted step, and the damping to go on with."""

    point: P
    converged: bool
    history: list[float]
    damping: float


def minimise(
    point: P,
    *,
    iterations: int,
    tolerance: float,
    absolute: float = 0.0,
    damping: float = 1e-6,
    on_step: Callable[[P], None] | None = None,
    give_up: Callable[[P], bool] | None = None,
) -> Descent[P]:
    """Descend until a step gains, and promises, less than `absolute` plus `tolerance` times the cost.

    Damping is relative to the diagonal of A, so the scale of each unknown does not matter. `give_up` is
    asked after each step.
    """
    history: list[float] = []
    for _ in range(iterations):
        matrix, gradient, unit = _scaled(*point.normal())
        if not len(unit):
            return Descent(point, True, history, damping)
        enough = absolute + tolerance * point.cost
        # More damping often leaves a step as it was. So once one has failed, only shorter ones are tried.
        growth, first, reach = 4.0, True, math.inf
        while True:
            if damping > 1e8:
                return Descent(point, False, history, damping)
            if (step := _damped_step(matrix, gradient, damping)) is not None:
                if (length := float(step.norm())) > reach:
                    damping *= 3
                    continue
                promised = float(step @ (damping * step - gradient))
                trial = point.moved(step * unit)
                if trial.cost < point.cost:
                    break
                if promised <= enough:
                    return Descent(point, True, history, damping)
                reach = length / 2
            damping, growth, first = max(damping * growth, 1e-10), growth * 2, False
        gained = point.cost - trial.cost
        ratio = min(gained / max(promised, 1e-300), 1.0)
        damping = max(damping * max(0.1, 1 - (2 * ratio - 1) ** 3), 1e-15)
        point = trial
        history.append(point.cost)
        if on_step is not None:
            on_step(point)
        # A small gain under heavy damping that is still being eased says nothing about the minimum.
        if max(gained, promised) <= enough and not (first and damping > 1e-4 and ratio > 0.9):
            return Descent(point, True, history, damping)
        if give_up is not None and give_up(point):
            break
    return Descent(point, False, history, damping)


def promised_gain(point: Point, damping: float) -> float:
    """Return how far a step under this damping would lower the cost, if the residual were linear."""
    matrix, gradient, _ = _scaled(*point.normal())
    step = _damped_step(matrix, gradient, damping)
    return math.inf if step is None else -float(step @ gradient)


def _scaled(matrix: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the normal equations with a diagonal of ones, and each unknown's unit in them."""
    diagonal = matrix.diagonal()
    largest = float(diagonal.max()) if len(diagonal) else 0.0
    unit = diagonal.clamp_min(1e-14 * largest + 1e-300).rsqrt()
    return matrix * unit * unit[:, None], gradient * unit, unit


def _damped_step(matrix: Tensor, gradient: Tensor, damping: float) -> Tensor | None:
    damped = matrix.clone()
    damped.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(damped)
    return None if failed else -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
