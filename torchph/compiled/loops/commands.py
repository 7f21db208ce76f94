"""The commands between their samples, each after its own delay.

`knots` (K,) are times, and `pieces` (K, degree + 1, m) are polynomials in a θ that runs from 0 at one knot
to 1 at the next. Before its first knot and after its last, a command is constant. A row of `laws` (m, 7)
is the polynomial that holds for one command now: four coefficients, its origin, its rate and its end.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.jit import inlined, inner

END = 6


@inner
def seek(
    knots: ndarray, pieces: ndarray, delay: ndarray, time: float, last: float, cursor: ndarray, laws: ndarray
) -> float:
    """Renew the laws that have ended by `time`, and return when the first of them will end next."""
    soonest = np.inf
    for j in range(len(delay)):
        if laws[j, END] <= time:
            k, now = max(cursor[j], 0), time - delay[j]
            high = k + 2 if k + 2 < len(knots) and knots[k + 2] > now else len(knots)
            while high - k > 1:
                middle = (k + high) // 2
                k, high = (middle, high) if knots[middle] <= now else (k, middle)
            early, held = now < knots[0], True
            for d in range(4):
                laws[j, d] = pieces[k, d, j] if d < (1 if early else pieces.shape[1]) else 0.0
                held = held and (d == 0 or laws[j, d] == 0)
            following = k if early else k + 1
            laws[j, 4] = knots[k] + delay[j]
            laws[j, 5] = 0.0 if held or following == len(knots) else 1 / (knots[following] - knots[k])
            # A step may pass any knot at which a held command keeps its value.
            while held and following < len(knots) and knots[following] + delay[j] <= last:
                for d in range(pieces.shape[1]):
                    held = held and pieces[following, d, j] == laws[j, d]
                following += held
            laws[j, END] = knots[following] + delay[j] if following < len(knots) else np.inf
            cursor[j] = max(following - 1, 0)
        soonest = min(soonest, laws[j, END])
    return soonest


@inlined
def command(laws: ndarray, j: int, time: float) -> float:
    theta = (time - laws[j, 4]) * laws[j, 5]
    return laws[j, 0] + theta * (laws[j, 1] + theta * (laws[j, 2] + theta * laws[j, 3]))
