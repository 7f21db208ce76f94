"""One step of Dormand and Prince's explicit methods, of order 5 (`high` = 0) or of order 8 (`high` = 1).

All that a step needs is a weighted sum of its slopes. Each slope is added at once to a state's row of `sums`:
two estimates of the error, the rise to each later stage, and the coefficients of θ, θ², … within the step.
"""

import numpy as np
from numpy import ndarray
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853, RK45

from torchph.compiled.loops.fields import ALLOWED, ARRIVAL, ERROR, NEXT, SLOPES, STATE, Field, flow
from torchph.compiled.loops.instructions import WIDTH, add_scaled
from torchph.compiled.loops.jit import inlined, inner, whole

# For each method, the stage that is the step's result, and all its stages with those for the rows between.
LAST, _ALL = np.array([6, 12]), np.array([7, 16])
# A method is stable up to a step of about this over the fastest rate.
_STABLE = np.array([3.3, 6.1])
# The columns of `sums`. No rise leads to stage 0, so its column serves one estimate of the error.
_FINE, _COARSE, _CURVE = 0, 16, 17


def _tableaux() -> tuple[ndarray, ndarray]:
    """Return each slope's weights in the sums (2, 16, WIDTH), and its time (2, 16)."""
    A, C = np.zeros((2, WIDTH, 16)), np.ones((2, 16))
    for high, method in enumerate([RK45, DOP853]):
        last, width = method.A.shape
        A[high, :last, :width], A[high, last, :last], C[high, :last] = method.A, method.B, method.C
    A[0, _FINE, :7], A[0, _CURVE : _CURVE + 4, :7] = RK45.E, RK45.P.T
    A[1, _FINE, :13], A[1, _COARSE, :13] = DOP853.E5, DOP853.E3 / 10
    A[1, 13:16], C[1, 13:] = DOP853.A_EXTRA, DOP853.C_EXTRA
    # Hairer's form of the polynomial is nested, with θ and 1 − θ as the factors by turns.
    rise, (first, final), factor = A[1, 12], np.eye(16)[[0, 12]], Polynomial([1])
    for k, weights in enumerate([rise, first - rise, 2 * rise - first - final, *DOP853.D]):
        factor = factor * Polynomial([1, -1] if k % 2 else [0, 1])
        A[1, _CURVE : _CURVE + k + 1] += np.outer(factor.coef[1:].astype(float), weights)
    return A.swapaxes(1, 2).copy(), C


_WEIGHTS, _TIMES = _tableaux()


@inner
def _stages(
    field: Field,
    laws: ndarray,
    time: float,
    h: float,
    work: ndarray,
    sums: ndarray,
    high: int,
    first: int,
    stop: int,
) -> None:
    """Evaluate these stages, and add the slope before each to the sums. That of the last is left to add."""
    r = field[1]
    for stage in range(first, stop):
        weights, latest = _WEIGHTS[high, stage - 1], SLOPES if stage > 1 else 0
        for i in range(len(sums)):
            work[ERROR, i], work[SLOPES + 1, i] = r[i], work[latest, i]
            # The next evaluation need not wait for the sums.
            r[i] = (work[STATE, i] + h * sums[i, stage]) + (h * weights[stage]) * work[latest, i]
            add_scaled(sums[i], weights, work[latest, i])
        flow(field, laws, time + _TIMES[high, stage] * h, work, whole(SLOPES))


@inlined
def explicit(
    field: Field, laws: ndarray, time: float, h: float, rtol: float, work: ndarray, sums: ndarray, high: int
) -> float:
    """Take a step, and return its share of the longest stable one, for the fastest rate that it excited."""
    for i in range(len(sums)):
        for k in range(WIDTH):
            sums[i, k] = 0.0
    _stages(field, laws, time, h, work, sums, high, whole(1), LAST[high] + 1)
    apart, steeper, fine, coarse = 1e-300, 0.0, 0.0, 0.0
    for i in range(len(sums)):
        work[NEXT, i], work[ARRIVAL, i] = field[1][i], work[SLOPES, i]
        unit = 1 / (max(work[ALLOWED, i], rtol * abs(work[NEXT, i])) + 1e-100)
        # The last two stages are at the same time.
        apart = max(apart, abs(work[NEXT, i] - work[ERROR, i]) * unit)
        steeper = max(steeper, abs(work[ARRIVAL, i] - work[SLOPES + 1, i]) * unit)
        error = sums[i, _FINE] + _WEIGHTS[high, LAST[high], _FINE] * work[ARRIVAL, i]
        fine, coarse = max(fine, abs(error) * unit), max(coarse, abs(sums[i, _COARSE]) * unit)
        work[ERROR, i] = h * error
    # Estimates of the orders 5 and 3 together give one of order 8.
    for i in range(len(sums) if coarse > fine else 0):
        work[ERROR, i] *= fine / coarse
    return h * steeper / (apart * _STABLE[high])


@inlined
def draw_curve(
    field: Field, laws: ndarray, time: float, h: float, work: ndarray, sums: ndarray, high: int
) -> None:
    """Prepare `between` for the step just taken."""
    if high:
        _stages(field, laws, time, h, work, sums, high, LAST[high] + 1, _ALL[high])
    for i in range(len(sums)):
        add_scaled(sums[i], _WEIGHTS[high, _ALL[high] - 1], work[SLOPES, i])


@inlined
def between(work: ndarray, sums: ndarray, h: float, theta: float, i: int) -> float:
    """Return state i at the share `theta` of the step."""
    rise = 0.0
    for column in range(WIDTH - 1, _CURVE - 1, -1):
        rise = rise * theta + sums[i, column]
    return work[STATE, i] + h * theta * rise
