"""One step of the implicit method Radau IIA, which has order 5."""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.commands import command
from torchph.compiled.loops.fields import (
    ALLOWED,
    ARRIVAL,
    ERROR,
    NEXT,
    SLOPES,
    STAGES,
    STATE,
    Field,
    Table,
    flow,
)
from torchph.compiled.loops.jit import inner, whole
from torchph.compiled.loops.operations import evaluate

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
RADAU = NODES[:, None] ** [1, 2, 3] / [1, 2, 3] @ np.linalg.inv(np.vander(NODES, increasing=True))
# The real eigenvalue of RADAU, and the embedded formula of order 3 (Hairer and Wanner, section IV.8).
_GAMMA = 1 / (3 + 9 ** (1 / 3) - 3 ** (1 / 3))
_EMBEDDED = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
_NEWTON_ITERATIONS = 7


@inner
def _factorise(matrix: ndarray, size: int, pivots: ndarray) -> None:
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        pivots[k] = best
        for j in range(size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = 1 / matrix[k, k]
        for i in range(k + 1, size):
            factor = matrix[i, k] = matrix[i, k] * matrix[k, k]
            for j in range(k + 1, size if factor != 0 else 0):
                matrix[i, j] -= factor * matrix[k, j]


@inner
def _solve(matrix: ndarray, size: int, pivots: ndarray) -> None:
    """The right side, and then the solution, is the matrix's spare last row."""
    side = matrix[-1]
    for k in range(size):
        value, side[pivots[k]] = side[pivots[k]], side[k]
        for j in range(k):
            value -= matrix[k, j] * side[j]
        side[k] = value
    for k in range(size - 1, -1, -1):
        value = side[k]
        for j in range(k + 1, size):
            value -= matrix[k, j] * side[j]
        side[k] = value * matrix[k, k]


@inner
def implicit(
    field: Field,
    slopes: Table,
    laws: ndarray,
    time: float,
    h: float,
    rtol: float,
    work: ndarray,
    matrix: ndarray,
    pivots: ndarray,
) -> float:
    """Take a step, and return about h times the fastest rate. `work[STAGES:]` gets the rise to each node."""
    (code, F, entries), r, n, side = slopes, field[1], work.shape[1], matrix[-1]
    for i in range(n):
        F[i] = work[STATE, i]
    for j in range(len(laws)):
        F[n + j] = command(laws, j, time + h / 2)
    evaluate(code, F)
    fastest = 0.0
    for a in range(n):
        for b in range(n):
            slope = h * F[entries[a * n + b]]
            fastest = max(fastest, abs(slope * h * F[entries[b * n + a]]))
            for i in range(3):
                work[STAGES + i, a] = 0.0
                for j in range(3):
                    matrix[3 * a + i, 3 * b + j] = (a == b and i == j) - RADAU[i, j] * slope
    _factorise(matrix, 3 * n, pivots)
    before, settled = np.inf, False
    for _ in range(_NEWTON_ITERATIONS):
        for i in range(3):
            for a in range(n):
                r[a] = work[STATE, a] + work[STAGES + i, a]
            flow(field, laws, time + NODES[i] * h, work, SLOPES + i)
        for a in range(n):
            for i in range(3):
                rise = 0.0
                for j in range(3):
                    rise += RADAU[i, j] * work[SLOPES + j, a]
                side[3 * a + i] = h * rise - work[STAGES + i, a]
        _solve(matrix, 3 * n, pivots)
        change = 0.0
        for a in range(n):
            for i in range(3):
                work[STAGES + i, a] += side[3 * a + i]
                allowed = work[ALLOWED, a] + rtol * abs(work[STAGES + i, a]) + 1e-300
                change = max(change, abs(side[3 * a + i]) / allowed)
        settled = change * (min(1.0, 2 * change / before) if before < np.inf else 1.0) < 0.1
        if settled or not change < 2 * before:
            break
        before = change
    for a in range(n):
        r[a] = work[NEXT, a] = work[STATE, a] + work[STAGES + 2, a]
        side[a] = _GAMMA * h * work[0, a]
        for i in range(3):
            side[a] += _GAMMA * _EMBEDDED[i] * work[STAGES + i, a]
        for b in range(n):
            matrix[a, b] = (a == b) - _GAMMA * h * F[entries[a * n + b]]
    flow(field, laws, time + h, work, whole(ARRIVAL))
    # A stiff mode does not gather its error, but forgets it at its own rate.
    _factorise(matrix, n, pivots)
    for _ in range(2):
        _solve(matrix, n, pivots)
    # The estimate is of a lower order than the step.
    leeway = min(30.0, rtol**-0.25)
    for a in range(n):
        work[ERROR, a] = side[a] / leeway if settled else np.nan
    return np.sqrt(fastest)
