"""One step of Dormand and Prince's explicit method, and one of the implicit Radau IIA. Both have order 5.

A step starts from `work[STATE]`, where dx/dt is `work[0]`. It leaves its result in `work[NEXT]`, dx/dt there
in `work[6]`, and an estimate of its error in `work[ERROR]`.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.commands import command
from torchph.compiled.loops.jit import inner, whole
from torchph.compiled.loops.operations import evaluate

Table = tuple[ndarray, ndarray, ndarray]
STATE, NEXT, ERROR, ALLOWED, STAGES, ROWS = 7, 8, 9, 10, 11, 14

_C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# Shampine's quartic, as what it adds to the cubic through the values and slopes at the step's ends.
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
RADAU = NODES[:, None] ** [1, 2, 3] / [1, 2, 3] @ np.linalg.inv(np.vander(NODES, increasing=True))
# The real eigenvalue of RADAU, and the embedded formula of order 3 (Hairer and Wanner, section IV.8).
_GAMMA = 1 / (3 + 9 ** (1 / 3) - 3 ** (1 / 3))
_EMBEDDED = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
_NEWTON_ITERATIONS = 7


@inner
def flow(field: Table, laws: ndarray, time: float, work: ndarray, into: int) -> None:
    """Put dx/dt in a row of `work`, for the state that the field's first registers hold."""
    code, r, outputs = field
    for j in range(len(laws)):
        r[len(outputs) + j] = command(laws, j, time)
    evaluate(code, r)
    for i in range(len(outputs)):
        work[into, i] = r[outputs[i]]


@inner
def explicit(field: Table, laws: ndarray, time: float, h: float, work: ndarray) -> float:
    """Take a step, and return about h times the fastest rate that it excited."""
    r, n = field[1], work.shape[1]
    for stage in range(1, 7):
        for i in range(n):
            rise = 0.0
            for j in range(stage):
                rise += _A[stage, j] * work[j, i]
            r[i] = work[STATE, i] + h * rise
            work[ERROR, i], work[NEXT, i] = work[NEXT, i], r[i]
        flow(field, laws, time + _C[stage] * h, work, stage)
    apart, steeper = 1e-300, 0.0
    for i in range(n):
        unit = 1 / (work[ALLOWED, i] + 1e-100)
        apart = max(apart, abs(work[NEXT, i] - work[ERROR, i]) * unit)
        steeper = max(steeper, abs(work[6, i] - work[5, i]) * unit)
        error = 0.0
        for j in range(7):
            error += _ERROR[j] * work[j, i]
        work[ERROR, i] = h * error
    return h * steeper / apart


@inner
def between(work: ndarray, h: float, theta: float, i: int) -> float:
    """Return state i at the share `theta` of the explicit step just taken."""
    rise, bulge = work[NEXT, i] - work[STATE, i], 0.0
    for j in range(7):
        bulge += _BULGE[j] * work[j, i]
    early, late = h * work[0, i] - rise, rise - h * work[6, i]
    return work[STATE, i] + theta * (
        rise + (1 - theta) * (early + theta * (late - early + (1 - theta) * h * bulge))
    )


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
    field: Table,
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
            flow(field, laws, time + NODES[i] * h, work, 1 + i)
        for a in range(n):
            for i in range(3):
                rise = RADAU[i, 0] * work[1, a] + RADAU[i, 1] * work[2, a] + RADAU[i, 2] * work[3, a]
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
    flow(field, laws, time + h, work, whole(6))
    # A stiff mode does not gather its error, but forgets it at its own rate.
    _factorise(matrix, n, pivots)
    for _ in range(2):
        _solve(matrix, n, pivots)
    # The estimate is of a lower order than the step.
    leeway = min(30.0, rtol**-0.25)
    for a in range(n):
        work[ERROR, a] = side[a] / leeway if settled else np.nan
    return np.sqrt(fastest)
