"""How a rig's readings would differ from the model's, in each way that the model may be wrong.

To first order the readings are z = z₀ + S θ + noise, where θ is a standard normal vector. S has a column for
each direction of the posterior and for each alternative. Further columns stand for kinks that no finalist
has, such as an end stop or a saturation.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.cleaning.logs import reading_names, readings
from torchph.compiled import Schedule
from torchph.compiled.integration import Runs
from torchph.data import Trajectory
from torchph.errors import SimulationError
from torchph.estimation import initial_state
from torchph.estimation.memory import whitened
from torchph.fitting.posterior import Opened
from torchph.fitting.torch_simulator import simulator_for
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

# So many kinks push on the ports, and as many on the readings.
_KINKS = 12
# The step of their differences, as a share of each input's range, and the integrator's tolerance.
_NUDGE, _TOLERANCE = 1e-2, 1e-5
# The rows from which an alternative takes its first state.
_WARM_UP = 40


class Response(NamedTuple):
    """A run's states (T, n), and its columns (T, c, ·) in units of each reading's noise."""

    states: ndarray
    S: ndarray
    kinks: ndarray


class Responses:
    """Runs of a fitted model over the times t, from the middle of its data.

    The kinks lie wherever the `uses`, which are commands (K, T, m), take the rig.

    Raises:
        SimulationError: The model runs away in one of the uses.
    """

    def __init__(self, model: PortHamiltonian, t: ndarray, uses: ndarray, rng: np.random.Generator) -> None:
        self.t, self.opened, n, m = t - t[0], Opened(model), model.n_states, model.n_inputs
        self._names = replace(model.names, states=model.names.states[: n - model.n_hidden])
        self._places = np.r_[: n - model.n_hidden, n : n + m + model.n_sensors]
        labels = reading_names(self._log(np.zeros((1, len(self._places))), np.zeros((1, m))))
        noise, memory = (model.summary.noise, model.summary.memory) if model.summary else ({}, {})
        # The outputs count only if they were logged.
        self._read = [k for k, name in enumerate(labels) if noise.get(name)]
        if not self._read:
            raise ValueError("This model has no record of its noise. Identify it, or fit it, on a log.")
        self._noise = np.array([noise[labels[k]] for k in self._read])
        self._memory = [memory.get(labels[k], (0.0, 0.0)) for k in self._read]
        channels = self._places[self._read].tolist()
        self._simulator = simulator_for(
            self.opened.model, self.opened.free, len(self.opened.best), channels, {}
        )
        states = self.opened.points[:, :n]
        self._spread = np.where(np.ptp(states, axis=0), states.std(0), 1.0)
        self._first = states[(((states - np.median(states, 0)) / self._spread) ** 2).sum(1).argmin()]
        self._others = list(self._started(model, uses[len(uses) // 2, :_WARM_UP]))
        self._lay_kinks(uses, rng)

    def __call__(self, u: ndarray) -> Response:
        """Return the response to the commands (T, m), or raise a SimulationError."""
        rows, n, best, run = len(u), len(self._first), self.opened.best, self._run(u[None], record=True)
        z, slopes = self._readings(run)[0], np.zeros((rows, len(self._noise), n + len(best)))
        self._simulator.read_slopes(run.rows, best, slopes, np.ones_like(z) / self._noise)
        C, slopes[..., :n] = slopes[..., :n].copy(), 0
        fresh = self._spread[:, None] * np.eye(n, n + len(best))
        self._simulator.add_responses(run, best, np.arange(rows) == 0, fresh, C, slopes)
        others = [(self._other(*own, u, z) - z) / len(self._others) ** 0.5 for own in self._others]
        S = np.dstack([slopes[..., n:] @ self.opened.factor, *others])

        ramps = ((np.c_[run.rows[:, :n], u, z][:, self._along] - self._knots) * self._slopes).clip(0)
        pushed = self._run(u + ramps.T[:_KINKS, :, None] * self._into_ports[:, None], record=False)
        at_ports = (self._readings(pushed) - z).transpose(1, 2, 0)
        kinks = np.dstack([at_ports, ramps[:, None, _KINKS:] * self._into_readings])
        if not np.isfinite(slopes).all():
            raise SimulationError("The run is infinitely sensitive.")
        return Response(run.rows[:, :n], _beyond(slopes[..., :n], S), _beyond(slopes[..., :n], kinks))

    def information(self, columns: ndarray) -> ndarray:
        """Return the Gram matrix of the columns (T, c, k). Noise that lasts from row to row tells less."""
        white = np.hstack([whitened(columns[:, i].T, self.t, *own) for i, own in enumerate(self._memory)])
        return white @ white.T

    def _lay_kinks(self, uses: ndarray, rng: np.random.Generator) -> None:
        """Each is a ramp of one state, input or reading, which starts at a quantile and rises outwards."""
        run, u = self._run(uses, record=False), np.concatenate(uses)
        signals = np.c_[run.rows[:, : len(self._first)], u, np.concatenate(self._readings(run))]
        moving, spans = np.flatnonzero(np.ptp(signals, axis=0)), np.ptp(signals, axis=0)
        self._along = np.resize(rng.permutation(moving), 2 * _KINKS)
        shares = rng.permutation(np.linspace(0.05, 0.95, 2 * _KINKS))
        self._knots = np.quantile(signals[:, self._along], shares, axis=0).diagonal()
        self._slopes = np.sign(shares - 0.5) / spans[self._along]
        self._into_ports = _NUDGE * np.ptp(u, axis=0) * rng.normal(size=(_KINKS, u.shape[1]))
        self._into_readings = rng.normal(size=(len(self._noise), _KINKS))

    def _run(self, u: ndarray, *, record: bool) -> Runs:
        count, rows, m = u.shape
        t, edges = np.tile(self.t, count), rows * (np.arange(count)[:, None] + [0, 1, 0, 1])
        runs = self._simulator.run(
            Schedule(t, t, np.ascontiguousarray(u.reshape(-1, 1, m)), edges),
            np.tile(self._first, (count, 1)),
            self.opened.best,
            self._simulator.delay(self.opened.best),
            rtol=_TOLERANCE,
            atol=_TOLERANCE * self._spread,
            record=record,
            pause=lambda: None,
        )
        if runs.stopped is not None:
            raise SimulationError(f"The run cannot go on past {runs.stopped:g}.")
        return runs

    def _readings(self, runs: Runs) -> ndarray:
        values = self._simulator.read(runs.rows, self.opened.best) / self._noise
        return values.reshape(-1, len(self.t), len(self._noise))

    def _started(self, model: PortHamiltonian, u: ndarray) -> Iterator[tuple[PortHamiltonian, Tensor]]:
        """Yield each alternative with its own first state, since its states are not those of the model."""
        for other in model.alternatives:
            with suppress(SimulationError):
                z = self._measured(simulate(model, self._first, self.t[: len(u)], u, hold="zero"))
                z[:, np.setdiff1d(range(z.shape[1]), self._read)] = np.nan
                yield other, initial_state(other, self._log(z, u))

    def _other(self, other: PortHamiltonian, first: Tensor, u: ndarray, z: ndarray) -> ndarray:
        """An alternative that strays counts as off by the run's whole range, and one that fails as silent."""
        try:
            own = self._measured(simulate(other, first, self.t, u, hold="zero"))[:, self._read] / self._noise
        except SimulationError:
            return z
        return own.clip(z - np.ptp(z, axis=0), z + np.ptp(z, axis=0))

    def _measured(self, run: Trajectory) -> ndarray:
        return np.delete(readings(run), range(len(self._names.states), run.n_states), 1)

    def _log(self, z: ndarray, u: ndarray) -> Trajectory:
        x, y, z = np.hsplit(z, np.cumsum([len(self._names.states), u.shape[1]]))
        return Trajectory(t=self.t[: len(u)], x=x, u=u, y=y, z=z, names=self._names)


def _beyond(first: ndarray, columns: ndarray) -> ndarray:
    """Return what is left of the columns after the first state, which is fitted to every log, has its say."""
    A, B = (own.reshape(len(own) * own.shape[1], -1) for own in (first, columns))
    return (B - A @ np.linalg.solve(A.T @ A + np.eye(A.shape[1]), A.T @ B)).reshape(columns.shape)
