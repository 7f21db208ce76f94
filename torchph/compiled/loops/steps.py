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
    compute,
    flow,
)
from torchph.compiled.loops.jit import inlined, inner, whole

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
RADAU = NODES[:, None] ** [1, 2, 3] / [1, 2, 3] @ np.linalg.inv(np.vander(NODES, increasing=True))
# In RADAU's eigenvectors, a step's 3n equations fall into n real and n complex ones. That, and the embedded
# formula of order 3, are from Hairer and Wanner, section IV.8.
_VALUES, _VECTORS = np.linalg.eig(RADAU)
_REAL, _COMPLEX = abs(_VALUES.imag).argmin(), _VALUES.imag.argmax()
_GAMMA, _LAMBDA = _VALUES[_REAL].real, _VALUES[_COMPLEX]
_TO_REAL, _TO_COMPLEX = np.linalg.inv(_VECTORS)[_REAL].real.copy(), np.linalg.inv(_VECTORS)[_COMPLEX]
_FROM_REAL, _FROM_COMPLEX = _VECTORS[:, _REAL].real.copy(), 2 * _VECTORS[:, _COMPLEX]
_EMBEDDED = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
_NEWTON_ITERATIONS = 7
# A Jacobian is still good while an iteration leaves at most this share of the one before.
_SWIFT = 1e-3
# From a step's rises at its nodes to the coefficients of θ, θ² and θ³ in the curve through them.
_CURVE = np.linalg.inv(NODES[:, None] ** [1, 2, 3])
# A real matrix (n + 1, n) and its pivots (n,), and then a complex one and its.
Systems = tuple[ndarray, ndarray, ndarray, ndarray]


@inlined
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _factorise(matrix: ndarray, pivots: ndarray) -> None:
    size = len(pivots)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if _square(matrix[i, k]) > _square(matrix[best, k]) else best
        pivots[k] = best
        for j in range(size if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = matrix[k, k].conjugate() * (1 / _square(matrix[k, k]))
        for i in range(k + 1, size):
            factor = matrix[i, k] = matrix[i, k] * matrix[k, k]
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]


@inlined
def _solve(matrix: ndarray, pivots: ndarray) -> None:
    """The right side, and then the solution, is the matrix's spare last row."""
    size = len(pivots)
    for k in range(size):
        value, matrix[size, pivots[k]] = matrix[size, pivots[k]], matrix[size, k]
        for j in range(k):
            value -= matrix[k, j] * matrix[size, j]
        matrix[size, k] = value
    for k in range(size - 1, -1, -1):
        value = matrix[size, k]
        for j in range(k + 1, size):
            value -= matrix[k, j] * matrix[size, j]
        matrix[size, k] = value * matrix[k, k]


@inlined
def _guess(work: ndarray, a: int, ratio: float) -> None:
    """Carry state a's curve of the last step on over a step that is `ratio` times as long."""
    one, two, three = 0.0, 0.0, 0.0
    for j in range(3 if ratio else 0):
        rise = work[STAGES + j, a]
        one, two, three = one + _CURVE[0, j] * rise, two + _CURVE[1, j] * rise, three + _CURVE[2, j] * rise
    for i in range(3):
        s = NODES[i] * ratio
        work[STAGES + i, a] = s * (one + 2 * two + 3 * three + s * (two + 3 * three + s * three))


@inner
def linearise(slopes: Field, laws: ndarray, time: float, h: float, work: ndarray, systems: Systems) -> float:
    """Factorise the `systems` for a step from here, and return about h times the fastest rate."""
    (_, F, entries, _, _), n = slopes, work.shape[1]
    real, real_pivots, paired, paired_pivots = systems
    for i in range(n):
        F[i] = work[STATE, i]
    for j in range(len(laws)):
        F[n + j] = command(laws, j, time + h / 2)
    compute(slopes, whole(0))
    fastest = 0.0
    for a in range(n):
        for b in range(n):
            slope = h * F[entries[a * n + b]]
            fastest = max(fastest, abs(slope * h * F[entries[b * n + a]]))
            real[a, b], paired[a, b] = (a == b) - _GAMMA * slope, (a == b) - _LAMBDA * slope
    _factorise(real, real_pivots)
    _factorise(paired, paired_pivots)
    return np.sqrt(fastest)


@inner
def implicit(
    field: Field,
    laws: ndarray,
    time: float,
    h: float,
    ratio: float,
    rtol: float,
    work: ndarray,
    systems: Systems,
) -> bool:
    """Take a step, and return whether the `systems` can serve again. `work[STAGES:]` gets each node's rise.

    `ratio` is h over the last step, whose curve is then the first guess, or else 0.
    """
    (real, real_pivots, paired, paired_pivots), r, n = systems, field[1], work.shape[1]
    for a in range(n):
        _guess(work, a, ratio)
    before, change, settled = np.inf, np.inf, False
    for _ in range(_NEWTON_ITERATIONS):
        for i in range(3):
            for a in range(n):
                r[a] = work[STATE, a] + work[STAGES + i, a]
            flow(field, laws, time + NODES[i] * h, work, SLOPES + i)
        for a in range(n):
            one, other = 0.0, 0j
            for i in range(3):
                miss = -work[STAGES + i, a]
                for j in range(3):
                    miss += h * RADAU[i, j] * work[SLOPES + j, a]
                one, other = one + _TO_REAL[i] * miss, other + _TO_COMPLEX[i] * miss
            real[n, a], paired[n, a] = one, other
        _solve(real, real_pivots)
        _solve(paired, paired_pivots)
        change = 0.0
        for a in range(n):
            for i in range(3):
                move = _FROM_REAL[i] * real[n, a] + (_FROM_COMPLEX[i] * paired[n, a]).real
                work[STAGES + i, a] += move
                change = max(
                    change, abs(move) / (work[ALLOWED, a] + rtol * abs(work[STAGES + i, a]) + 1e-300)
                )
        settled = change * (min(1.0, 2 * change / before) if before < np.inf else 1.0) < 0.1
        if settled or not change < 2 * before:
            break
        before = change
    for a in range(n):
        r[a] = work[NEXT, a] = work[STATE, a] + work[STAGES + 2, a]
        real[n, a] = _GAMMA * h * work[0, a]
        for i in range(3):
            real[n, a] += _GAMMA * _EMBEDDED[i] * work[STAGES + i, a]
    flow(field, laws, time + h, work, whole(ARRIVAL))
    # A stiff mode does not gather its error, but forgets it at its own rate.
    for _ in range(2):
        _solve(real, real_pivots)
    # The estimate is of a lower order than the step.
    leeway = min(30.0, 1 / np.sqrt(np.sqrt(rtol)))
    for a in range(n):
        work[ERROR, a] = real[n, a] / leeway if settled else np.nan
    return settled and change < _SWIFT * before < np.inf
