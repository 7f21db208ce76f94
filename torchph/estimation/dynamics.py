"""How the observer reaches a model: through its tapes, or through torch if a part is the user's own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled import Lowered, NotBuiltIn, Schedule, integrate
from torchph.errors import SimulationError
from torchph.model import PortHamiltonian
from torchph.simulation.run import simulate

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
        self._model = source = Lowered(model)
        join = source.graph.join
        signals = join([source.x, source.y + source.output_offset, source.z])
        slopes = source.dx.jacobian(join([source.x, source.u]))
        sensors = join([signals.jacobian(source.x), signals.reshape(-1, 1)], 1)
        bound = [source.field.bind(), source.tape(slopes).bind(), source.tape(sensors).bind()]
        self.tapes, self.signals = tuple(map(tuple, bound)), source.tape(signals).bind()
        self.cost = (
            6 * (len(bound[0].code) + 12 * len(source.x)) + 2 * len(bound[1].code) + len(bound[2].code)
        )

    def forecast(self, x: ndarray, t: ndarray, rows: ndarray, commands: Commands, kept: slice) -> ndarray:
        """Run each state x (W, n) over its own `rows` (W, L) of t. Return those `kept`, shaped (W, ·, n)."""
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
        self._model, self._spread = model, spread
        self.tapes = ((np.empty((0, 5), np.uint32), np.empty(0), np.empty(0, np.uint32)),) * 3

    @torch.no_grad()
    def signals(self, points: ndarray) -> ndarray:
        """Return x, y and z at the points (x, u)."""
        model, (x, u) = self._model, np.split(points, [len(self._spread)], 1)
        readings = [
            model.output(x) + model.output_offset,
            *([model.reading(x, u)] if model.n_sensors else []),
        ]
        return np.hstack([x, *(each.cpu().numpy() for each in readings)])

    def linearised(self, x: ndarray, start: float, end: float, commands: Commands) -> tuple[ndarray, ...]:
        """Return the state at the end, its slopes in x, and each signal's slopes and value there."""
        nudges = _NUDGE * self._spread + 1e-9 * abs(x)
        around, count = np.vstack([0 * x, np.diag(nudges)]), len(x) + 1
        moved = self._moved(x + around, np.full(count, start), np.full(count, end), commands)
        u = commands.at(np.full(count, end), np.full(count, end + _slack(start, end)))
        values = self.signals(np.hstack([moved[0] + around, u]))
        transition, slopes = ((each[1:] - each[0]).T / nudges for each in (moved, values))
        return moved[0], transition, np.column_stack([slopes, values[0]])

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
            return given[:, :1] * model(x, given[:, 1:])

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
