"""One member of a family, as it is wired: v(t) = u(t − delay), dx/dt = f(x, v) and z = h(x, v)."""

from typing import NamedTuple

import numpy as np

from benchmarks.simulated.family import Array, Family
from benchmarks.simulated.integration import compiled, runge_kutta


class Feedback(NamedTuple):
    """Takes gain · (the last row's first reading − centre) off the first input, within its limits."""

    gain: float
    centre: float
    low: float
    high: float


class Run(NamedTuple):
    """The commands that were applied, the states and the readings without noise, one row a time."""

    u: Array
    x: Array
    z: Array


class Plant(NamedTuple):
    """All is in the family's own units.

    Attributes:
        family: The law.
        p: Its parameters.
        step: The time between rows.
        sensors: A row (weights, bias, gain, offset) for each reading, which is
            gain · curve(weights · (y, v) + bias) + offset.
        curves: Each sensor's curve, from `integration.CURVES`.
        delay: The dead time of all inputs, in rows. Before the first row, an input has its first value.
        smooth: Whether the input runs on a spline through its rows, or is held.
        substeps: Runge–Kutta steps in a row.
    """

    family: Family
    p: Array
    step: float
    sensors: Array
    curves: Array
    delay: float = 0.0
    smooth: bool = False
    substeps: int = 1

    def run(
        self, first: Array, u: Array, feedback: Feedback | None = None, noise: Array | None = None
    ) -> Run:
        """Run from the state `first` under u (T, m). `noise` (T,) is on the reading that is fed back."""
        u = np.array(u, dtype=float, order="C")
        x, z = runge_kutta()(
            compiled(self.family.law),
            self.p,
            np.array(first, dtype=float),
            u,
            self.step,
            self.substeps,
            self.smooth,
            self.delay,
            self.sensors,
            self.curves,
            np.array(feedback or (), dtype=float),
            np.zeros(len(u)) if noise is None else np.ascontiguousarray(noise),
        )
        return Run(u, x, z)


def signal_sensors(family: Family) -> tuple[Array, Array]:
    """Return the `sensors` and `curves` that read each of the family's signals as it is."""
    sensors = np.eye(family.signals, family.signals + len(family.inputs) + 3)
    sensors[:, -2] = 1
    return sensors, np.zeros(family.signals)
