"""Plants of other kinds than the protocol's four, so that no default is tuned to those."""

import numpy as np

from benchmarks.plants import Array, Plant, chain_effort, matrix, mechanical, push_last


def _spring(force, damping=lambda x: 0.3, G=None, amplitude: float = 1.0) -> Plant:
    return Plant(
        2, 1, amplitude, lambda x: np.c_[force(x[:, 0]), x[:, 1]], mechanical(1, damping), G or push_last(2)
    )


def _solenoid_effort(x: Array) -> Array:
    """H = q²/2 + p²/2 + λ²/2L(q), where the inductance L rises as the plunger goes in."""
    q, p, flux = x.T
    inductance = 1 + 0.5 * np.tanh(q)
    return np.c_[q - flux**2 / (4 * (inductance * np.cosh(q)) ** 2), p, flux / inductance]


def _constant(rows):
    return lambda x: matrix(rows, x)


MORE_PLANTS = {
    "softening": _spring(lambda q: 2 * np.tanh(q)),
    "stiffening": _spring(lambda q: np.sinh(1.5 * q)),
    "double_well": _spring(lambda q: q**3 - 0.5 * q, lambda x: 0.8, amplitude=1.5),
    "end_stop": _spring(lambda q: q + 0.4 * np.logaddexp(0, 10 * (q - 0.5))),
    "friction": _spring(lambda q: q, lambda x: 0.1 + 0.15 / np.hypot(x[:, 1:], 0.15)),
    "lever": _spring(lambda q: q, G=lambda x: matrix([[0], [1 / (1 + 0.5 * x[:, 0] ** 2)]], x)),
    "solenoid": Plant(
        3, 1, 1.5, _solenoid_effort, _constant([[0, -1, 0], [1, 0.4, 0], [0, 0, 1]]), push_last(3)
    ),
    "motor": Plant(
        3,
        1,
        1.5,
        lambda x: np.c_[1.5 * np.sin(x[:, 0]), x[:, 1], x[:, 2] + 0.3 * x[:, 2] ** 3],
        _constant([[0, -1, 0], [1, 0.2, -0.8], [0, 0.8, 1]]),
        push_last(3),
    ),
    "toda": Plant(6, 1, 0.7, lambda x: chain_effort(x, np.expm1), mechanical(3, lambda x: 0.3), push_last(6)),
}
