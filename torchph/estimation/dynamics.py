"""How the observer reaches a model: through its tapes, or through torch if a part cannot be traced."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled import NotBuiltIn, Schedule, integrate
from torchph.errors import SimulationError
from torchph.estimation.augmented import Augmented
from torchph.estimation.disturbances import behind_map, disturbances
from torchph.estimation.stretches import Sent, during
from torchph.model import PortHamiltonian
from torchph.simulation.drive import Stalled
from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands
from torchph.simulation.system import System

# The relative error of a step, and the nudge of a finite difference over the spread of each state.
_TOLERANCE, _NUDGE = 1e-8, 1e-5
# The rows of forecasts that are held at once.
_ROWS = 200_000
_DIVERGES = "A forecast cannot go on: it diverges, or no step succeeds."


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

    def forecast(self, x: ndarray, t: ndarray, rows: ndarray, commands: Sent, kept: slice) -> ndarray:
        """Run each state x (W, N) over its own `rows` (W, L) of t. Return those `kept` of each run."""
        results, length = [], rows.shape[1]
        size = max(_ROWS // length, 1)
        for part in (slice(first, first + size) for first in range(0, len(x), size)):
            count = len(x[part])
            windows = (np.arange(count)[:, None] + [0, 1, 0, 0]) * [length, length, 0, 0]
            windows[:, 3] = len(commands.knots)
            schedule = Schedule(t[rows[part]].ravel(), commands.knots, commands.pieces, windows)
            runs = integrate(
                self._model,
                schedule,
                x[part],
                rtol=_TOLERANCE,
                atol=0 * x[0],
                delay=commands.delay,
                rounding=commands.rounding,
            )
            if runs.stopped is not None:
                raise SimulationError(_DIVERGES)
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
    def linearised(self, x: ndarray, start: float, end: float, commands: Sent) -> tuple[ndarray, ...]:
        """Return the state at the end, A dt, each signal's slopes and value there, and the command."""
        times = np.array([start, end])
        # An arrival and a row that differ only by rounding are one.
        commands = commands._replace(rounding=commands.rounding + 1e-9 * (end - start) + 4e-16 * end)
        moved = (
            self.forecast(x[None], times, np.array([[0, 1]]), commands, slice(2))[0, 1] if end > start else x
        )
        u = commands.in_torch().at(torch.from_numpy(times[None]))[0].numpy()
        nudges = _NUDGE * self._spread + 1e-9 * abs(x)
        around = np.pad(np.vstack([np.diag(nudges), -np.diag(nudges), 0 * x]), ((0, 0), (0, u.shape[1])))
        flow = self._flow(self._decay.new_tensor(np.r_[(x + moved) / 2, u[0]] + around)).cpu().numpy()
        values = self.signals(np.r_[moved, u[1]] + around)
        A, C = ((own[: len(x)] - own[len(x) : -1]).T / (2 * nudges) for own in (flow, values))
        return moved, A * (end - start), np.column_stack([C, values[-1]]), u[1]

    def _split(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, w, u = points.tensor_split([self._core.n_states, len(self._spread)], 1)
        return x, w, self._model.port_input(u) + w @ self._ports.mT

    def _flow(self, points: Tensor, u: Tensor | None = None) -> Tensor:
        x, w, v = self._split(points if u is None else torch.cat([points, u], 1))
        return torch.cat([self._core(x, v), -self._decay * w], 1)

    @torch.no_grad()
    def forecast(self, x: ndarray, t: ndarray, rows: ndarray, commands: Sent, kept: slice) -> ndarray:
        like, times = self._decay, torch.from_numpy(t[rows])
        engine = TorchEngine(System(self._flow, like, x.shape[1], len(commands.delay)), _TOLERANCE)
        knots, pieces, delay, rounding = during(commands.in_torch(), times)
        own = Commands(knots.to(like), pieces.to(like), delay.to(like), rounding)
        try:
            return engine.run(like.new_tensor(x), times.to(like), own)[:, kept].cpu().numpy()
        except Stalled:
            raise SimulationError(_DIVERGES) from None


def dynamics(model: PortHamiltonian, spread: ndarray) -> CompiledDynamics | TorchDynamics:
    try:
        return CompiledDynamics(model)
    except NotBuiltIn:
        return TorchDynamics(model, spread)
