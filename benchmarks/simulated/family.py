"""A family of rigs: one law of motion, and the ranges that its parameters are drawn from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Range = tuple[float, float]
Law = Callable[[Array, Array, Array, Array, Array], None]


class Family(NamedTuple):
    """A plant in units in which its main time constant and its signals are near 1.

    Attributes:
        law: `law(x, v, p, dx, y)` writes dx/dt, and the signals y that a sensor could be put on. The
            first signal rises with the first input, so that a loop can be closed between them.
        states: The length of x.
        signals: The length of y.
        parameters: The range of each entry of p, in order. All are positive.
        inputs: The range of each input.
        step: The range of the time between rows.
        pace: About how long an input should stay put to move the plant.
        limit: The most that the first state may reach in size.
    """

    law: Law
    states: int
    signals: int
    parameters: dict[str, Range]
    inputs: tuple[Range, ...] = ((-1.0, 1.0),)
    step: Range = (0.1, 0.4)
    pace: float = 2.0
    limit: float = np.inf

    @property
    def name(self) -> str:
        return self.law.__name__


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
