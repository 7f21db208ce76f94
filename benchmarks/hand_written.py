"""The compiled loop that one would write by hand for a rig's textbook law, as a yardstick for speed.

Each law is linear in its weights, which are regressed on a model's dx/dt so that both move alike. The
input is held, and the steps are fixed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from benchmarks.simulated.family import Array

# The steps are halved until that moves the run by less than this share of its spread.
_ACCURACY = 1e-3
_MOST_SUBSTEPS = 256

Terms = Callable[[Array, float], tuple[float, ...]]


class Law(NamedTuple):
    """`used` lists, for each state's equation, which of the terms it has."""

    terms: Terms
    used: tuple[list[int], ...]


LAWS = {
    "silverbox": Law(lambda x, u: (1.0, u, x[0], x[1], x[0] ** 3), ([0, 2, 3], [0, 1, 2, 3, 4])),
    "two_tanks": Law(
        lambda x, u: (1.0, u, math.sqrt(max(x[0], 0.0)), math.sqrt(max(x[1], 0.0))), ([0, 1, 2], [0, 2, 3])
    ),
    "pendulum": Law(lambda x, u: (x[1], math.sin(x[0])), ([0], [0, 1])),
    "stiff_motor": Law(lambda x, u: (u, math.sin(x[0]), x[1], x[2]), ([2], [1, 2, 3], [0, 2, 3])),
}


def hand_run(law: Law, x: Array, u: Array, dx: Array, step: float) -> tuple[Callable[[], Array], int]:
    """Return a function for one run, and its steps a row. Shapes: x and dx (T, n), and u (T,)."""
    values = np.array([law.terms(*row) for row in zip(x, u, strict=True)])
    weights = np.zeros((x.shape[1], values.shape[1]))
    for i, used in enumerate(law.used):
        weights[i, used] = np.linalg.lstsq(values[:, used], dx[:, i])[0]
    slopes = np.linalg.lstsq(np.column_stack([x, u, np.ones(len(x))]), dx)[0][: x.shape[1]].T
    stiff = step * np.abs(np.linalg.eigvals(slopes)).max() > 10
    loop = (_rosenbrock if stiff else _runge_kutta)(_field(law.terms, *weights.shape), x.shape[1])

    def run(substeps: int) -> Array:
        return loop(weights, slopes, x[0].copy(), u, step / substeps, substeps)

    substeps = 1
    while not np.all((run(substeps) - run(2 * substeps)).std(0) < _ACCURACY * x.std(0)):
        substeps *= 2
        if substeps > _MOST_SUBSTEPS:
            raise RuntimeError(f"The hand-written loop has not converged at {_MOST_SUBSTEPS} steps a row.")
    return lambda: run(substeps), substeps


def _field(terms: Terms, n: int, count: int) -> Callable[..., None]:
    compiled = numba.njit(terms, inline="always")

    @numba.njit(inline="always")
    def field(weights: Array, x: Array, u: float, dx: Array) -> None:
        values = compiled(x, u)
        for i in range(n):
            total = 0.0
            for j in range(count):
                total += weights[i, j] * values[j]
            dx[i] = total

    return field


def _runge_kutta(field: Callable[..., None], n: int) -> Callable[..., Array]:
    @numba.njit
    def loop(weights: Array, slopes: Array, x: Array, u: Array, h: float, substeps: int) -> Array:
        states, probe, slope, total = np.empty((len(u), n)), np.empty(n), np.zeros(n), np.zeros(n)
        for row in range(len(u)):
            for i in range(n):
                states[row, i] = x[i]
            for _ in range(substeps):
                for ahead, share in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    for i in range(n):
                        probe[i] = x[i] + ahead * h * slope[i]
                    field(weights, probe, u[row], slope)
                    for i in range(n):
                        total[i] += share * slope[i]
                for i in range(n):
                    x[i] += h * total[i]
                    total[i] = 0.0
        return states

    return loop


def _rosenbrock(field: Callable[..., None], n: int) -> Callable[..., Array]:
    """The L-stable method ROS2, which keeps its order 2 with one fixed Jacobian, `slopes`."""

    @numba.njit
    def loop(weights: Array, slopes: Array, x: Array, u: Array, h: float, substeps: int) -> Array:
        inverse = np.linalg.inv(np.eye(n) - (1 - math.sqrt(0.5)) * h * slopes)
        states, probe, slope, first = np.empty((len(u), n)), np.empty(n), np.empty(n), np.empty(n)
        for row in range(len(u)):
            for i in range(n):
                states[row, i] = x[i]
            for _ in range(substeps):
                field(weights, x, u[row], slope)
                for i in range(n):
                    first[i] = 0.0
                    for j in range(n):
                        first[i] += inverse[i, j] * slope[j]
                    probe[i] = x[i] + h * first[i]
                field(weights, probe, u[row], slope)
                for i in range(n):
                    x[i] += 1.5 * h * first[i]
                    for j in range(n):
                        x[i] += 0.5 * h * inverse[i, j] * (slope[j] - 2 * first[j])
        return states

    return loop
