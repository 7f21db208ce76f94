"""The compiled loop that runs any law with its dead time, sensors and feedback."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from benchmarks.simulated.family import Array, Law

CURVES = PLAIN, SATURATING, CEILING, FOLDING = range(4)

_VECTOR, _TABLE = types.float64[::1], types.float64[:, ::1]
_LAW = types.void(_VECTOR, _VECTOR, _VECTOR, _VECTOR, _VECTOR)


@cache
def compiled(law: Law) -> Any:
    """A law is passed to the loop as a pointer, so that the loop compiles once for all of them."""
    return numba.cfunc(_LAW, cache=True, error_model="numpy")(law)


@numba.njit(cache=True, inline="always")
def _input(u: Array, row: int, share: float, smooth: bool, v: Array) -> None:
    """Write the input at `share` of the way from `row` to the next: held, or on a Catmull–Rom spline."""
    last = len(u) - 1
    for j in range(len(v)):
        b = u[min(max(row, 0), last), j]
        v[j] = b
        if smooth:
            a = u[min(max(row - 1, 0), last), j]
            c = u[min(max(row + 1, 0), last), j]
            d = u[min(max(row + 2, 0), last), j]
            cubic = 2 * a - 5 * b + 4 * c - d + share * (3 * (b - c) + d - a)
            v[j] += 0.5 * share * (c - a + share * cubic)


@numba.njit(cache=True, inline="always")
def _curve(kind: int, s: float) -> float:
    if kind == SATURATING:
        return math.tanh(s)
    if kind == CEILING:
        return min(s, 0.0) - math.log1p(math.exp(-abs(s)))
    return abs(s) if kind == FOLDING else s


def _loop(
    law: Law,
    p: Array,
    first: Array,
    u: Array,
    step: float,
    substeps: int,
    smooth: bool,
    delay: float,
    sensors: Array,
    curves: Array,
    feedback: Array,
    noise: Array,
) -> tuple[Array, Array]:
    rows, n, m = len(u), len(first), u.shape[1]
    signals = sensors.shape[1] - m - 3
    states, z = np.empty((rows, n)), np.empty((rows, len(sensors)))
    x, probe, slope, total = first.copy(), np.empty(n), np.zeros(n), np.empty(n)
    v, y = np.empty(m), np.empty(signals)
    whole = math.ceil(delay)
    lead = whole - delay
    for row in range(rows):
        if len(feedback) and row:
            error = z[row - 1, 0] + noise[row - 1] - feedback[1]
            u[row, 0] = min(max(u[row, 0] - feedback[0] * error, feedback[2]), feedback[3])
        _input(u, row - whole, lead, smooth, v)
        law(x, v, p, slope, y)
        for i in range(n):
            states[row, i] = x[i]
        for i in range(len(sensors)):
            s = sensors[i, -3]
            for j in range(signals + m):
                s += sensors[i, j] * (y[j] if j < signals else v[j - signals])
            z[row, i] = sensors[i, -2] * _curve(int(curves[i]), s) + sensors[i, -1]
        # A delayed input changes inside the row, and a step across that change would lose its order.
        for piece in range(2 if lead else 1):
            begin, width = (0.0, lead / substeps) if piece else (lead, (1 - lead) / substeps)
            h = step * width
            for substep in range(substeps):
                for stage in range(4):
                    ahead = 0.0 if stage == 0 else 1.0 if stage == 3 else 0.5
                    for i in range(n):
                        probe[i] = x[i] + ahead * h * slope[i]
                    _input(u, row - whole + piece, begin + (substep + ahead) * width, smooth, v)
                    law(probe, v, p, slope, y)
                    for i in range(n):
                        total[i] = (total[i] if stage else 0.0) + (2 if ahead == 0.5 else 1) * slope[i]
                for i in range(n):
                    x[i] += h / 6 * total[i]
    return states, z


@cache
def runge_kutta() -> Callable[..., tuple[Array, Array]]:
    """Return the compiled loop. `Plant.run` gives the meaning of its arguments."""
    timing = (types.float64, types.int64, types.boolean, types.float64)
    signature = (types.FunctionType(_LAW), _VECTOR, _VECTOR, _TABLE, *timing, _TABLE, *[_VECTOR] * 3)
    return numba.njit(signature, cache=True, error_model="numpy")(_loop)
