"""The simulator of a model with a part that cannot be traced. It gives the same answers, in torch."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.records import Command
from torchph.compiled import Lowered, NotBuiltIn, Schedule
from torchph.compiled.graph import Graph
from torchph.compiled.integration import Runs, Steps
from torchph.compiled.loops.steps import RADAU
from torchph.compiled.lowered import Slopes
from torchph.compiled.tape import Tape
from torchph.errors import DataWarning, SimulationError
from torchph.fitting.parameters import assign
from torchph.fitting.simulator import Simulator
from torchph.fitting.weights import Free, PortWeights
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

# The step of a central difference, relative to the size of the state or the weight.
_NUDGE = 1e-6
# The times of a step at which the sensitivities need the state, as shares of its length.
_NODES = RADAU.sum(1)


def simulator_for(
    model: PortHamiltonian, free: Free, size: int, channels: Sequence[int], delays: PortWeights
) -> Simulator:
    """Return the compiled simulator if the model can be lowered, and else the one in torch."""
    try:
        return Simulator(Lowered(model, free, size), channels, {}, delays)
    except NotBuiltIn:
        return TorchSimulator(model, free, channels, delays)


class TorchSimulator(Simulator):
    """Runs come from `simulate`, and Jacobians from central differences at all their points at once."""

    def __init__(
        self, model: PortHamiltonian, free: Free, channels: Sequence[int], delays: PortWeights
    ) -> None:
        self.model, self._free = copy.deepcopy((model, free))
        self.channels, self.delays, self._given_delay = list(channels), delays, model.delay.numpy().copy()
        self.model.delay, self.model.region = 0.0, None

    def run(
        self,
        schedule: Schedule,
        firsts: ndarray,
        numbers: ndarray,
        delay: ndarray,
        *,
        rtol: float,
        atol: ndarray,
        record: bool,
        pause: Callable[[], None],
    ) -> Runs:
        assign(self._free, numbers)
        edges, times, commands = [], [], []
        for start, stop, low, high in schedule.windows:
            t, command = schedule.t[start:stop], Command(schedule.knots[low:high], schedule.pieces[low:high])
            # A step ends at each row, and wherever a delayed command may jump.
            jumps = np.add.outer(command.knots, delay[delay > 0]).ravel()
            jumps = jumps[(t[0] < jumps) & (jumps < t[-1])]
            apart = abs(jumps[:, None] - t[np.searchsorted(t, jumps)[:, None] - [0, 1]]).min(1)
            edges.append(own := np.union1d(t, jumps[apart > 1e-9 * (t[-1] - t[0])]))
            times.append(fine := np.r_[t[0], (own[:-1, None] + np.diff(own)[:, None] * _NODES).ravel()])
            later = fine + 1e-9 * np.diff(command.knots[:2]).sum()
            commands.append(
                np.reshape([command(later - d)[:, j] for j, d in enumerate(delay)], (-1, len(fine))).T
            )
        held = schedule.pieces.shape[1] == 1
        try:
            states = self._together(firsts, times, commands, "zero" if held else "linear", rtol, atol)
        except SimulationError:
            return Runs(np.empty(0), Steps(*[np.empty(0)] * 3), float(schedule.t[0]), 0.0)
        rows, nodes, counts, done = [], [], [], 0
        for (start, stop, *_), own, x, u in zip(schedule.windows, edges, states, commands, strict=True):
            places = np.searchsorted(own, schedule.t[start:stop])
            rows.append(np.c_[x, u][3 * places])
            nodes.append(np.c_[x[1:], u[:-1] if held else u[1:]].reshape(-1, 3, rows[0].shape[1]))
            counts.append(done + places)
            done += len(own) - 1
        widths = np.concatenate([np.diff(own) for own in edges])
        return Runs(
            np.concatenate(rows), Steps(np.concatenate(nodes), widths, np.concatenate(counts)), None, 0.0
        )

    def read(self, points: ndarray, numbers: ndarray) -> ndarray:
        assign(self._free, numbers)
        return self._signals(points)[:, self.channels]

    def read_slopes(self, points: ndarray, numbers: ndarray, out: ndarray, factors: ndarray) -> None:
        slopes = self._jacobian(points, numbers)[:, self.channels]
        out[..., : slopes.shape[2]] = slopes * factors[..., None]

    def prepare(self) -> None:
        pass

    def _linearised(
        self, steps: Steps, numbers: ndarray, *, disturbed: bool, weights: bool
    ) -> tuple[Slopes, Any, Steps]:
        """The loops read a tape at each node. Here a node is the Jacobian itself, which the tape hands on."""
        n, points = self.model.n_states, steps.points.reshape(-1, steps.points.shape[2])
        jacobian = self._jacobian(points, numbers)[:, -n:]
        if disturbed:
            jacobian = np.concatenate([jacobian, self.model.G(points[:, :n]).numpy(force=True)], 2)
        columns, rows = np.nonzero(jacobian.any(0).T)
        slopes = Slopes(Tape(Graph().new(len(rows)), len(rows)), rows.copy(), columns.copy())
        entries = np.ascontiguousarray(jacobian[:, rows, columns]).reshape(len(steps.widths), 3, len(rows))
        return slopes, (), steps._replace(points=entries)

    def _together(
        self,
        firsts: ndarray,
        times: list[ndarray],
        commands: list[ndarray],
        hold: str,
        rtol: float,
        atol: ndarray,
    ) -> list[ndarray]:
        """Return the states of each run. They go as one batch, in which the shorter ones creep on."""
        longest = max(2, *map(len, times))
        creep = 1e-6 * min((np.diff(own).min() for own in times if len(own) > 1), default=1.0)
        t = np.stack(
            [np.r_[own - own[0], np.ptp(own) + creep * np.arange(1, 1 + longest - len(own))] for own in times]
        )
        u = np.stack([np.pad(own, ((0, longest - len(own)), (0, 0)), "edge") for own in commands])
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=DataWarning):
            run = simulate(self.model, firsts, t, u if u.shape[2] else None, hold=hold, rtol=rtol, atol=atol)
        return [x[: len(own)] for x, own in zip(run.x.numpy(), times, strict=True)]

    @torch.no_grad()
    def _signals(self, points: ndarray) -> ndarray:
        model = self.model
        x, u = torch.from_numpy(points).tensor_split([model.n_states], 1)
        z = model.reading(x, u) if model.n_sensors else x[:, :0]
        return torch.cat([x, model.output(x) + model.output_offset, z, model(x, u)], 1).numpy()

    def _jacobian(self, points: ndarray, numbers: ndarray) -> ndarray:
        """Return that of all the signals in the states and the weights, shaped (N, signals, n + P)."""
        n, columns = self.model.n_states, []
        sizes = np.r_[abs(points[:, :n]).max(0), abs(numbers)]
        for k, step in enumerate(_NUDGE * np.where(sizes > 0, sizes, 1.0)):
            ends = []
            for signed in (step, -step):
                move = signed * (np.arange(len(sizes)) == k)
                assign(self._free, numbers + move[n:])
                ends.append(self._signals(points + np.pad(move[:n], (0, points.shape[1] - n))))
            columns.append((ends[0] - ends[1]) / (2 * step))
        assign(self._free, numbers)
        return np.stack(columns, -1)
