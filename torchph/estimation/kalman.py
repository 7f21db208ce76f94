"""The state of the observer's Kalman filter, which logs and live loops share."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from torchph.compiled.loops import filters
from torchph.data.arrays import Array
from torchph.errors import SimulationError
from torchph.estimation.dynamics import Commands, TorchDynamics, dynamics
from torchph.estimation.noise import Levels, assumptions
from torchph.model import PortHamiltonian

# The loop hands back to Python after about this many operations, so that Ctrl-C is heard.
_OPERATIONS = 20_000_000
# The least factor on a variance that is known, and on one that is a guess in unknown units.
_LEAST_FACTOR, _LEAST_GUESSED = 1e-4, 1e-60


class Kalman:
    """Takes in rows of readings of x, y and z. Times count from the first row.

    `first` is the state before any reading, and `cost` is about the operations that one row takes.
    """

    def __init__(
        self,
        model: PortHamiltonian,
        x0: Array = None,
        x0_std: Levels = None,
        noise: Levels = None,
        process_noise: Levels = None,
        angles: Sequence[int | str] = (),
    ) -> None:
        if not isinstance(model, PortHamiltonian):
            raise TypeError(f"An observer needs a PortHamiltonian first, not a {type(model).__name__}.")
        model = model if model.output_offset.dtype == torch.float64 else copy.deepcopy(model).double()
        assumed = assumptions(model, x0, x0_std, noise, process_noise, angles)
        self.dynamics, self.first, self.periodic = (
            dynamics(model, assumed.spread),
            assumed.mean,
            assumed.periodic,
        )
        self.delay = model.delay.cpu().numpy().copy()
        (count, n, _), p = assumed.drifts.shape, len(assumed.noise)
        self.cost = self.dynamics.cost + 300 * count + (count + 8) * n**3 // 5
        self._bank = (
            np.tile(assumed.mean, (count + 1, 1)),
            np.tile(np.diag(assumed.doubt**2), (count + 1, 1, 1)),
            np.full(count, 1 / count),
            assumed.drifts,
        )
        self._signals = np.zeros((p, filters.FACTORS + count))
        # The first readings only show how wrong the first guess was.
        self._signals[:, filters.COUNT] = -n
        self._signals[:, filters.VARIANCE] = assumed.noise**2
        self._signals[:n, filters.PERIOD] = 2 * np.pi * assumed.periodic
        self._signals[:, filters.LEAST] = np.log(np.where(assumed.calibrated, _LEAST_FACTOR, _LEAST_GUESSED))
        self._clock, self._linear = np.array([0.0, np.inf, np.inf]), np.zeros((p, n + 1))
        self._vectors, self._matrices = np.zeros((filters.VECTORS, n)), np.zeros((filters.MATRICES, n, n))
        self._spread, self._guessing = assumed.spread, x0 is None

    @property
    def covariance(self) -> ndarray:
        """That of the estimate. If the process noise is found, so is the overall size of the noise."""
        factor = self._clock[filters.FACTOR]
        return self._bank[1][-1] * (factor if factor < np.inf and len(self._bank[2]) > 1 else 1.0)

    def prepare(self) -> None:
        """Load the loop, or compile it."""
        m, none = len(self.delay), np.empty((0, len(self._signals)))
        self._run(np.empty(0), none, (np.zeros(1), np.zeros((1, 1, m)), self.delay), none)

    def take(self, t: ndarray, readings: ndarray, commands: tuple[ndarray, ...]) -> ndarray:
        """Return the estimates and the arriving commands (T, n + m), given readings (T, p) at the times t."""
        means, n = self._bank[0], len(self._spread)
        if self._guessing:
            # The first linearisation is then nearer the truth, and an angle starts on the log's own turn.
            means[:, :n], self._guessing = (
                np.where(np.isnan(readings[0, :n]), self.first, readings[0, :n]),
                False,
            )
        rows, in_torch = np.empty((len(t), n + len(self.delay))), isinstance(self.dynamics, TorchDynamics)
        size = 1 if in_torch else _OPERATIONS // self.cost + 1
        for first in range(0, len(t), size):
            part = slice(first, first + size)
            if isinstance(self.dynamics, TorchDynamics):
                found = self.dynamics.linearised(
                    means[-1], self._clock[filters.TIME], t[first], Commands(*commands)
                )
                self._vectors[filters.NEXT], self._matrices[filters.TRANSITION], self._linear[:] = found
            done = first + self._run(t[part], readings[part], tuple(commands), rows[part])
            if done < min(first + size, len(t)):
                raise SimulationError(
                    f"The observer cannot go on, {t[done]:.8g} after its first row: the model diverges from "
                    "the estimate, or gives NaN there. Check that the signals have the model's units."
                )
        return rows

    def _run(self, t: ndarray, readings: ndarray, commands: tuple[ndarray, ...], rows: ndarray) -> int:
        state = (
            self._bank,
            self._signals,
            self._spread,
            self._clock,
            self._vectors,
            self._matrices,
            self._linear,
        )
        return filters.filter_rows(*self.dynamics.tapes, commands, t, readings, *state, rows)
