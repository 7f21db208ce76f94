"""A prior on a run's first state: its lags move about as fast there as they do anywhere.

Where a log passes through a store's range once, a slow lag that starts far off can stand in for the
sensor's curve. The readings cannot tell the two apart, and no later warm-up would find that lag again.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled.lowered import Lowered, Slopes

# The usual flows are taken from about this many rows.
_ROWS = 400


class FirstFlows(NamedTuple):
    """The first row of each window (W, n + m), and dx/dt there (W, n) times `weights` (n,)."""

    points: ndarray
    values: ndarray
    weights: ndarray

    @classmethod
    def of(cls, model: Lowered, numbers: ndarray, rows: ndarray, opens: ndarray, store: int) -> "FirstFlows":
        """Each state but the `store` is weighed by its RMS flow over the rows."""
        points = rows[opens]
        flows = model.field.bind(numbers)(np.r_[points, rows[:: 1 + len(rows) // _ROWS]])
        usual = np.sqrt((flows[len(points) :] ** 2).mean(0))
        weights = np.where((usual > 0) & (np.arange(len(usual)) != store), 1 / usual.clip(1e-300), 0.0)
        return cls(points, flows[: len(points)] * weights, weights)

    def linearised(self, slopes: Slopes, numbers: ndarray, changes: ndarray) -> tuple[ndarray, ndarray]:
        """Return the values' Jacobian in the weights (W n, P), and the values (W n,), for refitted states.

        `changes` (W, n, P + 1) says how the first states follow the weights, and how they would move without.
        """
        count, n, width = changes.shape
        jacobian = np.zeros((count, n, n + width))
        jacobian[:, slopes.rows, slopes.columns] = slopes.tape.bind(numbers)(self.points)
        moves = ((jacobian[..., :n] @ changes + jacobian[..., n:]) * self.weights[:, None]).reshape(-1, width)
        return moves[:, :-1], self.values.ravel() + moves[:, -1]
