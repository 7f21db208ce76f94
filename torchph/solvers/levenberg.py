"""Levenberg–Marquardt, for any problem that can give its normal equations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dposv
from torch import Tensor


class Point(Protocol):
    """A value of the unknowns. `cost` is a sum of squares, and is NaN or infinite where there is none.

    It may work in arrays or in tensors, and is given its steps in the same kind.
    """

    @property
    def cost(self) -> float: ...

    def normal(self) -> tuple[Any, Any]:
        """Return (A, g), such that a step d costs about cost + 2 gᵀd + dᵀA d.

        Independent problems may come as a stack, A (W, P, P) and g (W, P). They share one damping.
        """

    def moved(self, step: Any) -> Self:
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
        normal = point.normal()
        matrix, gradient, unit = _scaled(*normal)
        if not len(unit):
            return Descent(point, True, history, damping)
        enough = absolute + tolerance * point.cost
        # More damping often leaves a step as it was. So once one has failed, only shorter ones are tried.
        growth, first, reach = 4.0, True, math.inf
        while True:
            if damping > 1e8:
                return Descent(point, False, history, damping)
            if (step := _damped_step(matrix, gradient, damping)) is not None:
                if (length := float(np.vdot(step, step)) ** 0.5) > reach:
                    damping *= 3
                    continue
                promised = float(np.vdot(step, damping * step - gradient))
                trial = point.moved(_like(normal[1], step * unit))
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


def least_squares(
    residual: Callable[[ndarray], ndarray],
    jacobian: Callable[[ndarray], ndarray],
    x: ndarray,
    *,
    iterations: int = 50,
    tolerance: float = 1e-8,
    absolute: float = 0.0,
) -> tuple[ndarray, float]:
    """Return the x (P,) near the given one that minimises ‖residual(x)‖², and that sum of squares.

    `jacobian(x)` is (N, P), and is only asked for at an x whose residual (N,) has just been computed. A
    residual that holds NaN refuses the step. If it does so at the start, x comes back as it is.
    """
    point = _Dense(residual, jacobian, x, residual(x))
    if math.isfinite(point.cost):
        point = minimise(point, iterations=iterations, tolerance=tolerance, absolute=absolute).point
    return point.x, point.cost


@dataclass(frozen=True)
class _Dense:
    residual: Callable[[ndarray], ndarray]
    jacobian: Callable[[ndarray], ndarray]
    x: ndarray
    values: ndarray

    @property
    def cost(self) -> float:
        return float(np.vdot(self.values, self.values))

    def normal(self) -> tuple[ndarray, ndarray]:
        columns = self.jacobian(self.x)
        return columns.T @ columns, self.values @ columns

    def moved(self, step: ndarray) -> "_Dense":
        return replace(self, x=self.x + step, values=self.residual(self.x + step))


def _scaled(*normal: Any) -> tuple[ndarray, ndarray, ndarray]:
    """Return the normal equations with a diagonal of ones, and each unknown's unit in them."""
    matrix, gradient = (own.detach().cpu().numpy() if isinstance(own, Tensor) else own for own in normal)
    diagonal = matrix.diagonal(0, -2, -1)
    with np.errstate(invalid="ignore"):
        unit = np.maximum(diagonal, 1e-14 * float(diagonal.max(initial=0)) + 1e-300, dtype=float) ** -0.5
        return matrix * unit[..., None, :] * unit[..., None], gradient * unit, unit


def _damped_step(matrix: ndarray, gradient: ndarray, damping: float) -> ndarray | None:
    if matrix.ndim == 3:
        steps = [_damped_step(*own, damping) for own in zip(matrix, gradient, strict=True)]
        return None if any(step is None for step in steps) else np.array(steps)
    damped = matrix.copy()
    damped.flat[:: len(damped) + 1] += damping
    _, step, failed = dposv(damped.T, -gradient, overwrite_a=True) if len(damped) else (None, gradient, 0)
    return None if failed or not np.isfinite(step).all() else step


def _like(given: Any, step: ndarray) -> Any:
    return given.new_tensor(step) if isinstance(given, Tensor) else step
