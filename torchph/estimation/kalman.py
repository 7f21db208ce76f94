"""The state of the observer's Kalman filter, which logs and live loops share."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from torchph.compiled.loops import fields, filters, runs
from torchph.data.arrays import Array
from torchph.errors import SimulationError
from torchph.estimation.disturbances import disturbances
from torchph.estimation.dynamics import TorchDynamics, dynamics
from torchph.estimation.noise import Levels, assumptions
from torchph.estimation.stretches import Sent
from torchph.model import PortHamiltonian

# The loop hands back to Python after about this many operations, so that Ctrl-C is heard.
_OPERATIONS = 20_000_000
# A spread that is a guess in unknown units, or that of an angle, says little of what is plausible.
_LOOSE_REACH = 500.0


class Kalman:
    """Takes in rows of readings of x, y and z. Times count from the first row.

    Attributes:
        first: The augmented state before any reading.
        ports: Shaped (m, q). It turns the states after the model's into the disturbance at each port.
        signals, scalars, vectors, matrices: All that the filter knows, as `filters` lays it out.
        guessing: Whether the first row's readings of x are yet to replace the first state.
        cost: About the operations that one row takes.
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
        self.first, self.periodic, self.guessing = assumed.mean, assumed.periodic, x0 is None
        self.dynamics, self.ports = dynamics(model, assumed.spread), disturbances(model).ports
        self.delay = model.delay.cpu().numpy().copy()
        N, p, n, m = len(assumed.mean), len(assumed.noise), model.n_states, model.n_inputs
        self.cost = self.dynamics.cost + 500 + 3 * N**3

        signals = self.signals = np.zeros((p, filters.COLUMNS))
        signals[:, filters.VARIANCE], signals[:, filters.SIZE] = assumed.noise**2, assumed.sizes
        signals[:n, filters.PERIOD] = 2 * np.pi * assumed.periodic
        loose = np.isnan(assumed.usual) | (signals[:, filters.PERIOD] > 0)
        signals[:, filters.REACH] = np.where(loose, _LOOSE_REACH, filters.FAR) * assumed.sizes
        signals[:, filters.BELIEVED], signals[:, filters.LAST] = assumed.usual, np.nan
        signals[:, filters.LEAST] = np.where(assumed.calibrated, filters.LEAST_SHARE**2, 1e-20)
        # The first readings only show how wrong the first guess was.
        signals[:, filters.SCALE], signals[:, filters.COUNT] = 1.0, -N
        self.scalars = np.array([0.0, assumed.floor, 1.0, assumed.floor])
        vectors = self.vectors = np.zeros((filters.VECTORS, N))
        vectors[filters.MEAN], vectors[filters.UNIT] = assumed.mean, assumed.spread
        vectors[filters.JUMP, : n + m] = (assumed.floor > 0) * assumed.spread[: n + m] ** 2
        vectors[filters.LOAD] = assumed.loads
        self.matrices = np.zeros((filters.MATRICES, N, N))
        self.matrices[: filters.ADAPTED + 1] = np.diag(assumed.doubt**2), assumed.fixed, assumed.adapted

        clock, pivots = np.zeros(16), np.empty((2, N), np.int64)
        clock[runs.STEP] = np.inf
        systems = np.empty((N + 1, N)), pivots[0], np.empty((N + 1, N), complex), pivots[1]
        self._integrator = np.zeros(16, np.int64), clock, np.zeros((fields.ROWS, N)), systems
        self._linear = np.zeros((p, N + 1))

    @property
    def covariance(self) -> ndarray:
        """That of the augmented state. If the process noise is found, so is the overall size of the noise."""
        counts, scales = self.signals[:, filters.COUNT].clip(0), self.signals[:, filters.SCALE]
        return self.matrices[filters.COVARIANCE] * np.exp(counts @ np.log(scales) / max(counts.sum(), 1))

    @property
    def signals_read(self) -> int:
        return int(np.isfinite(self.signals[:, filters.LAST]).sum())

    def prepare(self) -> None:
        """Load the loop, or compile it."""
        m, none = len(self.delay), np.empty((0, len(self.signals)))
        self._run(np.empty(0), none, Sent(np.zeros(1), np.zeros((1, 1, m)), self.delay), none)

    def take(self, t: ndarray, readings: ndarray, commands: Sent) -> ndarray:
        """Return the estimates and the arriving commands (T, N + m), given readings (T, p) at the times t."""
        mean, n, N = self.vectors[filters.MEAN], len(self.periodic), len(self.first)
        if self.guessing:
            # The first linearisation is then nearer the truth, and an angle starts on the log's own turn.
            read, self.guessing = readings[0, :n], False
            wild = abs(read - self.signals[:n, filters.BELIEVED]) > self.signals[:n, filters.REACH]
            mean[:n] = np.where(np.isnan(read) | wild | np.isin(read, (-999, -9999)), mean[:n], read)
        rows, in_torch = np.empty((len(t), N + len(self.delay))), isinstance(self.dynamics, TorchDynamics)
        size = 1 if in_torch else _OPERATIONS // self.cost + 1
        for first in range(0, len(t), size):
            part, arrived = slice(first, first + size), None
            if isinstance(self.dynamics, TorchDynamics):
                found = self.dynamics.linearised(mean, self.scalars[filters.TIME], t[first], commands)
                self.vectors[filters.MOVED], self.matrices[filters.EXPONENT], self._linear[:], arrived = found
            done = first + self._run(t[part], readings[part], commands, rows[part])
            if done < min(first + size, len(t)):
                raise SimulationError(
                    f"The observer cannot go on, {t[done]:.8g} after its first row: the model diverges from "
                    "the estimate, or gives NaN there. Check that the signals have the model's units."
                )
            if arrived is not None:
                rows[first, N:] = arrived
        return rows

    def _run(self, t: ndarray, readings: ndarray, commands: Sent, rows: ndarray) -> int:
        state = self.signals, self.scalars, self.vectors, self.matrices, self._linear
        self._integrator[1][runs.ROUNDING] = commands.rounding
        return filters.filter_rows(
            *self.dynamics.tapes, self._integrator, commands[:3], t, readings, *state, rows
        )
