"""Textbook rigs: their equations for torchph, and the same laws by hand, for the logs and for SciPy."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import torchph as ph

ROWS = 1000


class Rig(NamedTuple):
    """`law(x, t, u, *constants)` is the rate of physical states, of which the first are `read`.

    Commands are random steps within `span`, each held for a number of rows within `holds`.
    """

    equations: dict[str, Any]
    true: dict[str, float]
    law: Callable[..., Sequence[float]]
    read: list[str]
    start: list[float]
    step: float
    span: tuple[float, float]
    holds: tuple[int, int]

    def model(self, guesses: dict[str, float]) -> ph.PortHamiltonian:
        return ph.from_equations(**self.equations, constants=guesses)

    def guesses(self, seed: int) -> dict[str, float]:
        """Each is three times too large or too small."""
        signs = np.random.default_rng([seed, 1]).choice([-1, 1], len(self.true))
        return {name: value * 3.0**sign for (name, value), sign in zip(self.true.items(), signs, strict=True)}

    def run(
        self,
        constants: Sequence[float],
        first: Sequence[float],
        u: ndarray,
        tolerance: float = 1e-7,
        ivp: bool = False,
    ) -> ndarray:
        """Return the readings. The integrator starts afresh wherever the command steps."""

        def rate(t: float, x: ndarray, *given: float) -> Sequence[float]:
            return self.law(x, t, *given)

        edges, x = np.r_[0, np.flatnonzero(np.diff(u)) + 1, len(u)], [np.array([first])]
        for low, high in pairwise(edges):
            t, given = self.step * np.arange(high - low + 1), (float(u[low]), *map(float, constants))
            options = {"args": given, "rtol": tolerance, "atol": tolerance}
            if ivp:
                x.append(solve_ivp(rate, t[[0, -1]], x[-1][-1], "LSODA", t[1:], **options).y.T)
            else:
                x.append(odeint(self.law, x[-1][-1], t, **options)[1:])
        return np.concatenate(x)[:-1, : len(self.read)]

    def log(self, seed: int, noise: float = 0.01, memory: float = 0.0, **changed: float) -> ph.Trajectory:
        """The noise is a share of each reading's spread. A row keeps the share `memory` of the last."""
        rng = np.random.default_rng(seed)
        u = rng.uniform(*self.span, ROWS).repeat(rng.integers(*self.holds, ROWS))[:ROWS]
        z = self.run(list((self.true | changed).values()), self.start, u, 1e-10)
        errors = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(2 * ROWS, z.shape[1])), 0)
        names = ph.Names(inputs=self.equations["inputs"], sensors=self.read)
        z = z + noise * z.std(0) * errors[ROWS:]
        return ph.Trajectory(t=self.step * np.arange(ROWS), u=u, z=z, names=names)

    def scipy_fit(self, guesses: dict[str, float], log: ph.Trajectory, ivp: bool = False) -> ndarray:
        """Return the constants from `least_squares` on their logarithms and the first state.

        From such guesses it strays on the whole log, so it sees a sixteenth and a quarter of it first.
        """
        u, z, count = log.u.numpy()[:, 0], log.z.numpy(), len(guesses)
        unknown = np.r_[np.log(list(guesses.values())), z[0], np.zeros(len(self.start) - z.shape[1])]

        def residual(own: ndarray, rows: int) -> ndarray:
            run = self.run(np.exp(own[:count]), own[count:], u[:rows], ivp=ivp)
            return ((run - z[:rows]) / z.std(0)).ravel()

        for rows in (ROWS // 16, ROWS // 4, ROWS):
            lower = np.r_[np.log(list(guesses.values())) - 4, np.full(len(self.start), -np.inf)]
            upper = np.r_[lower[:count] + 8, np.full(len(self.start), np.inf)]
            unknown = least_squares(
                residual, unknown, args=(rows,), bounds=(lower, upper), ftol=1e-5, xtol=1e-5, diff_step=1e-4
            ).x
        return np.exp(unknown[:count])

    def error(self, constants: Sequence[float], seed: int) -> float:
        """Return the RMS error of a run under fresh commands, over the readings' spread."""
        test = self.log(seed + 10_000, noise=0.0)
        z = test.z.numpy()
        return float(
            np.sqrt(
                (((self.run(constants, self.start, test.u.numpy()[:, 0], 1e-10) - z) / z.std(0)) ** 2).mean()
            )
        )


def _pendulum(x: ndarray, t: float, torque: float, inertia: float, k: float, b: float) -> list[float]:
    return [x[1], (torque - k * math.sin(x[0]) - b * x[1]) / inertia]


def _motor(
    x: ndarray, t: float, voltage: float, L: float, r: float, K: float, inertia: float, b: float
) -> list[float]:
    return [(voltage - r * x[0] - K * x[1]) / L, (K * x[0] - b * x[1]) / inertia]


def _cart_pole(
    x: ndarray, t: float, force: float, M: float, m: float, length: float, b: float, c: float
) -> list[float]:
    (_, angle, v, w), inertia = x, m * length**2
    coupling = m * length * math.cos(angle)
    push, turn = (
        force - b * v + m * length * math.sin(angle) * w**2,
        -c * w - m * 9.81 * length * math.sin(angle),
    )
    det = (M + m) * inertia - coupling**2
    return [v, w, (inertia * push - coupling * turn) / det, ((M + m) * turn - coupling * push) / det]


def _boost(
    x: ndarray, t: float, duty: float, L: float, C: float, r: float, load: float, E: float
) -> list[float]:
    return [(E - r * x[0] - (1 - duty) * x[1]) / L, ((1 - duty) * x[0] - x[1] / load) / C]


PENDULUM = Rig(
    {
        "states": ["angle", "momentum"],
        "inputs": ["torque"],
        "H": "momentum**2 / (2*inertia) + k*(1 - cos(angle))",
        "J": [[0, 1], [-1, 0]],
        "R": [0, "b"],
        "G": [0, 1],
        "sensors": {"encoder": "angle"},
    },
    {"inertia": 0.4, "k": 1.8, "b": 0.25},
    _pendulum,
    ["encoder"],
    [0.3, 0.0],
    0.05,
    (-0.8, 0.8),
    (5, 30),
)
MOTOR = Rig(
    {
        "states": ["flux", "momentum"],
        "inputs": ["voltage"],
        "H": "flux**2 / (2*L) + momentum**2 / (2*inertia)",
        "J": [[0, "-K"], ["K", 0]],
        "R": ["r", "b"],
        "G": [1, 0],
        "sensors": {"current": "flux / L", "speed": "momentum / inertia"},
    },
    {"L": 0.01, "r": 1.2, "K": 0.05, "inertia": 1e-4, "b": 3e-4},
    _motor,
    ["current", "speed"],
    [0.0, 0.0],
    0.002,
    (0.0, 12.0),
    (5, 50),
)
CART_POLE = Rig(
    {
        "states": ["x", "angle", "p", "q"],
        "inputs": ["force"],
        "definitions": {"det": "m*length**2*(M + m*sin(angle)**2)"},
        "H": "(m*length**2*p**2 - 2*m*length*cos(angle)*p*q + (M + m)*q**2) / (2*det)"
        " - 9.81*m*length*cos(angle)",
        "J": [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, -1, 0, 0]],
        "R": [0, 0, "b", "c"],
        "G": [0, 0, 1, 0],
        "sensors": {"position": "x", "encoder": "angle"},
    },
    {"M": 1.0, "m": 0.3, "length": 0.5, "b": 2.0, "c": 0.03},
    _cart_pole,
    ["position", "encoder"],
    [0.0, 0.2, 0.0, 0.0],
    0.02,
    (-5.0, 5.0),
    (5, 40),
)
BOOST = Rig(
    {
        "states": ["flux", "charge"],
        "inputs": ["duty"],
        "H": "flux**2 / (2*L) + charge**2 / (2*C)",
        "J": [[0, "-(1 - duty)"], ["1 - duty", 0]],
        "R": ["r", "1 / load"],
        "source": ["E", 0],
        "sensors": {"current": "flux / L", "voltage": "charge / C"},
    },
    {"L": 1e-3, "C": 2e-4, "r": 0.3, "load": 80.0, "E": 12.0},
    _boost,
    ["current", "voltage"],
    [0.6, 23.6],
    1e-4,
    (0.35, 0.6),
    (10, 60),
)
RIGS = {"pendulum": PENDULUM, "DC motor": MOTOR, "cart-pole": CART_POLE, "boost converter": BOOST}
