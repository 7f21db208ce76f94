"""Whether states lie in a box, and near any of some landmarks."""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops.jit import inlined, loop


@inlined
def _relative(offset: float, half_width: float, periodic: float) -> float:
    return (offset - 2 * np.pi * np.rint(offset / (2 * np.pi)) if periodic else offset) / half_width


@loop
def mark_lonely(
    x: ndarray,
    centre: ndarray,
    half_width: ndarray,
    periodic: ndarray,
    landmarks: ndarray,
    radius: float,
    outside: ndarray,
) -> None:
    """Set `outside` for each row of x, as a `Region` with these attributes does."""
    n, marks, z = len(centre), np.empty(landmarks.shape), np.empty(len(centre))
    for k in range(len(marks)):
        for i in range(n):
            marks[k, i] = _relative(landmarks[k, i] - centre[i], half_width[i], periodic[i])
    # Along a run, the landmark that served the last row mostly serves the next.
    k = 0
    for row in range(len(x)):
        beyond, lonely = False, True
        for i in range(n):
            z[i] = _relative(x[row, i] - centre[i], half_width[i], periodic[i])
            beyond |= abs(z[i]) > 1
        for _ in range(0 if beyond else len(marks)):
            distance = 0.0
            for i in range(n):
                distance += (z[i] - marks[k, i]) ** 2
            if distance <= radius * radius:
                lonely = False
                break
            k = k + 1 if k + 1 < len(marks) else 0
        outside[row] = lonely
