"""How the observer reaches a model: through its tapes, or through torch if a part cannot be traced."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled import NotBuiltIn, Schedule, integrate
from torchph.errors import SimulationError
from torchph.estimation.augmented import Augmented, behind_map, disturbances
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

# The relative error of a step, and the nudge of a finite difference over the spread of each state.
_TOLERANCE, _NUDGE = 1e-8, 1e-5
# The rows of forecasts that are held at once.
_ROWS = 200_000


class Commands(NamedTuple):
    """The commands as they are sent. Each arrives after its `delay`.

    `pieces` (K, degree + 1, m) are polynomials in a θ that runs from 0 to 1 between the `knots`.
    """

    knots: ndarray
    pieces: ndarray
    delay: ndarray

    def at(self, times: ndarray, near: ndarray) -> ndarray:
        """Return what arrives at the times (B,), by the pieces that hold at the times `near`."""
        sent = near[:, None] - self.delay
        k = np.maximum(np.searchsorted(self.knots, sent, "right") - 1, 0)
        width = np.where(sent < self.knots[0], np.inf, np.diff(self.knots, append=np.inf)[k])
        theta = (times[:, None] - self.delay - self.knots[k]) / width
        terms = self.pieces[k, :, np.arange(len(self.delay))]
        return (terms * theta[..., None] ** np.arange(terms.shape[-1])).sum(-1)


class CompiledDynamics:
    """`tapes` are those that `filter_rows` takes. `cost` is about the operations in one of its steps."""

    def __init__(self, model: PortHamiltonian) -> None:
        self._model = source = Augmented(model)
        signals = source.signals
        sensors = source.tape(source.graph.join([signals.jacobian(source.x), signals.reshape(-1, 1)], 1))
        field, slopes = source.field, source.field_slopes
        self.tapes = (*field.bind(), field.steady, 0), (*slopes.bind(), 0, 0), tuple(sensors.bind())
        self.signals = source.tape(signals).bind()
        self.cost = 12 * (len(field.code) + 12 * len(source.x)) + len(slopes.code) + len(sensors.code)

    def forecast(self, x: ndarray, t: ndarray, rows: ndarray, commands: Commands, kept: slice) -> ndarray:
        """Run each state x (W, N) over its own `rows` (W, L) of t. Return those `kept` of each run."""
        results, length = [], rows.shape[1]
        for part in _batches(len(x), _ROWS // length):
            count = len(x[part])
            windows = (np.arange(count)[:, None] + [0, 1, 0, 0]) * [length, length, 0, 0]
            windows[:, 3] = len(commands.knots)
            schedule = Schedule(t[rows[part]].ravel(), commands.knots, commands.pieces, windows)
            runs = integrate(
                self._model, schedule, x[part], rtol=_TOLERANCE, atol=0 * x[0], delay=commands.delay
            )
            if runs.stopped is not None:
                raise SimulationError("A forecast cannot go on: it diverges, or no step succeeds.")
            results.append(runs.rows.reshape(count, length, -1)[:, kept, : x.shape[1]].copy())
        return np.concatenate(results)


class TorchDynamics:
    """Its `tapes` are empty. It finds slopes by differences, within one batch."""

    cost = 1_000_000

    def __init__(self, model: PortHamiltonian, spread: ndarray) -> None:
        self._model, self._core, self._spread = model, behind_map(model), spread
        self._ports, self._readings, self._decay, _ = map(model.output_offset.new_tensor, disturbances(model))
        none = np.empty((0, 5), np.uint32), np.empty(0), np.empty(0, np.uint32)
        self.tapes = (*none, 0, 0), (*none, 0, 0), none

    @torch.no_grad()
    def signals(self, points: ndarray) -> ndarray:
        """Return x, y and z at the points, each of which is an augmented state and a command."""
        model, (x, w, v) = self._core, self._split(self._decay.new_tensor(points))
        z = [model.reading(x, v)] if model.n_sensors else []
        return (
            (torch.cat([x, model.output(x) + model.output_offset, *z], 1) + w @ self._readings.mT)
            .cpu()
            .numpy()
        )

    @torch.no_grad()
    def linearised(self, x: ndarray, start: float, end: float, commands: Commands) -> tuple[ndarray, ...]:
        """Return the state at the end, A dt, each signal's slopes and value there, and the command."""
        times = np.array([start, end])
        moved = self._moved(x[None], times[:1], times[1:], commands)[0]
        nudges, u = _NUDGE * self._spread + 1e-9 * abs(x), commands.at(times, times + _slack(start, end))
        around = np.pad(np.vstack([np.diag(nudges), -np.diag(nudges), 0 * x]), ((0, 0), (0, u.shape[1])))
        flow = self._flow(self._decay.new_tensor(np.r_[(x + moved) / 2, u[0]] + around)).cpu().numpy()
        values = self.signals(np.r_[moved, u[1]] + around)
        A, C = ((own[: len(x)] - own[len(x) : -1]).T / (2 * nudges) for own in (flow, values))
        return moved, A * (end - start), np.column_stack([C, values[-1]]), u[1]

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, w, u = points.tensor_split([self._core.n_states, len(self._spread)], 1)
        return x, w, self._model.port_input(u) + w @ self._ports.mT

    def _flow(self, points: Tensor) -> Tensor:
        x, w, v = self._split(points)
        return torch.cat([self._core(x, v), -self._decay * w], 1)

    def forecast(self, x: ndarray, t: ndarray, rows: ndarray, commands: Commands, kept: slice) -> ndarray:
        results, wanted = [x], range(rows.shape[1])[kept]
        for k in range(1, rows.shape[1]):
            x = self._moved(x, t[rows[:, k - 1]], t[rows[:, k]], commands)
            results += [x] * (k in wanted)
        return np.stack(results[0 not in wanted :], 1)

    @torch.no_grad()
    def _moved(self, x: ndarray, start: ndarray, end: ndarray, commands: Commands) -> ndarray:
        """Take each state from its own start to its own end, from one arrival of a command to the next."""
        model, slack = self._model, _slack(start, end)
        arrivals = np.append(np.unique(commands.knots[:, None] + commands.delay), np.inf)

        def field(x: Tensor, given: Tensor) -> Tensor:
            return given[:, :1] * self._flow(torch.cat([x, given[:, 1:]], 1))

        # A cubic spline through four points of a piece is that piece.
        thetas = np.linspace(0, 1, max(commands.pieces.shape[1], 2))
        while (start < end).any():
            goal = arrivals[np.searchsorted(arrivals, start + slack, "right")]
            goal = np.where(goal < end - slack, goal, end)
            width = goal - start
            given = [
                np.column_stack([width, commands.at(start + theta * width, start + width / 2)])
                for theta in thetas
            ]
            first = model.output_offset.new_tensor(x)
            run = simulate(field, first, thetas, np.stack(given, 1), hold="cubic", rtol=_TOLERANCE)
            x, start = run.x[:, -1].cpu().numpy(), goal
        return x


def dynamics(model: PortHamiltonian, spread: ndarray) -> CompiledDynamics | TorchDynamics:
    try:
        return CompiledDynamics(model)
    except NotBuiltIn:
        return TorchDynamics(model, spread)


def _slack(start: ndarray | float, end: ndarray | float) -> ndarray:
    """An arrival and a row that differ only by this much are one."""
    return 1e-9 * np.subtract(end, start) + 4e-16 * np.abs(end)


def _batches(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, count, size))
