"""The runs of a list of terms, linearised so that the search can screen further terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled.loops.steps import RADAU
from torchph.compiled.sensitivities import FirstStates, Transitions
from torchph.fitting.shooting import Shooting
from torchph.identification.selection.evidence import Block, Readings
from torchph.identification.terms.assembly import Assembly
from torchph.solvers.jacobian import Sensitivity

# The effort of screening candidates, apart from their columns.
_SCREENING = 40_000


@dataclass(frozen=True)
class Runs(Shooting):
    """Its channels are the measured states, y if that is measured, and z."""

    @property
    def n_measured(self) -> int:
        return self.weights.library.knowledge.measured

    def blocks(
        self, assembly: Assembly, vector: ndarray, emphasis: ndarray
    ) -> Iterator[tuple[Block, Tensor]]:
        assembly.set(vector)
        self.effort.add(_SCREENING)
        assembly.simulator.prepare()
        yield from self.workers.split(
            lambda k: _RowByRow(self, k, emphasis).block(assembly), range(len(self.firsts))
        )


class _RowByRow:
    """One batch, linearised with one point between each two rows. That is rough, but cheap."""

    def __init__(self, error: Runs, k: int, emphasis: ndarray) -> None:
        batch, shot = error.windows.batches[k], (error.shots or ())[k]
        self.error, self.k, self.batch, self.shot, self.numbers = error, k, batch, shot, error.numbers
        self.scale = error.weights.scale
        self.n = n = len(self.scale)
        self.transitions = Transitions(error.weights.simulator.field_slopes, self.numbers, shot.runs.steps, n)
        self.C, self.direct = error.direct(k)
        self.emphasis = error.windows.seen[batch.rows] / error.size
        responses = np.zeros_like(self.C)
        self.transitions.add_responses(batch.opens[:, None, None] * np.diag(self.scale), self.C, responses)
        self.first_states = FirstStates(error.windows.filtered(batch, responses), batch.window, emphasis)

    def block(self, assembly: Assembly) -> tuple[Block, Tensor]:
        self.error.effort.add(len(self.shot.runs.steps.widths) * (0.3 + self.n**2 / 20))
        n, (points, widths, counts), rows = self.n, self.shot.runs.steps, self.shot.runs.rows
        # The mean of x and u since the row before, by Radau's own quadrature.
        sums = np.cumsum((points * RADAU[2, :, None]).sum(1) * widths[:, None], 0)
        sums, times = (
            np.diff(np.insert(a, 0, 0, 0)[counts], axis=0, prepend=0) for a in (sums, widths.cumsum())
        )
        middles = np.where(times[:, None] > 0, sums / times.clip(1e-300)[:, None], rows)
        with_y = assembly.library.knowledge.with_y
        x, u = torch.from_numpy(np.concatenate([middles, rows]) if with_y else middles).tensor_split([n], 1)

        slopes = self.error.weights.simulator.field_slopes
        moving = np.zeros((len(rows), n, n + len(self.numbers)))
        moving[:, slopes.rows, slopes.columns] = slopes.tape.bind(self.numbers)(middles)
        jacobian = self.direct[..., n:-1].copy()
        self.error.add_delays(self.k, self._through(moving[..., n:], jacobian))
        self.first_states.eliminate(jacobian)
        residual = self.shot.values[..., None].copy()
        self.first_states.eliminate(residual)
        at, readings = Sensitivity(assembly.model, x, u), self._readings(assembly)
        return Block(
            at, torch.from_numpy(residual[..., 0]), self._push, self._pull, readings
        ), torch.from_numpy(jacobian)

    def _through(self, moving: ndarray, out: ndarray) -> ndarray:
        self.error.effort.add(moving.size / 25)
        self.transitions.add_responses(self.transitions.B @ moving, self.C, out)
        return self.error.windows.filtered(self.batch, out)

    def _push(self, columns: Tensor) -> Tensor:
        given, (rows, channels), k = columns.numpy(), self.emphasis.shape, self.error.n_measured
        out = np.zeros((rows, channels, given.shape[2]))
        if len(given) > rows:
            y = slice(k, k + given.shape[1] - self.n)
            out[:, y] = given[rows:, self.n :] * self.emphasis[:, y, None]
        self.first_states.eliminate(self._through(given[:rows, : self.n], out))
        return torch.from_numpy(out)

    def _pull(self, values: Tensor) -> Tensor:
        library, given, k = (
            self.error.weights.library,
            self._unfiltered(values).numpy(),
            self.error.n_measured,
        )
        pull = np.zeros((1 + library.knowledge.with_y, len(given), self.n + library.m))
        pull[0, :, : self.n] = self.transitions.adjoint(np.einsum("tc,tcn->tn", given, self.C))
        if library.knowledge.with_y:
            pull[1, :, self.n :] = (given * self.emphasis)[:, k : k + library.m]
        return torch.from_numpy(pull).flatten(0, 1)

    def _unfiltered(self, values: Tensor) -> Tensor:
        return torch.from_numpy(self.error.windows.filtered(self.batch, values.numpy().copy(), backward=True))

    def _readings(self, assembly: Assembly) -> Readings | None:
        model: Any = assembly.model
        if model.sensor is None:
            return None
        x, u = torch.from_numpy(self.shot.runs.rows).tensor_split([self.n], 1)
        xv, curve = torch.cat([x, model.port_input(u) if u.shape[1] else u], 1), model.sensor.curve
        s, last = model.sensor.readout(xv), slice(-model.n_sensors, None)
        nudge = 1e-6 * assembly.library.reading_size
        slopes = torch.ones_like(s) if curve is None else (curve(s + nudge) - curve(s - nudge)) / (2 * nudge)

        def observe(columns: Tensor) -> Tensor:
            out = np.zeros((*self.emphasis.shape, columns.shape[2]))
            out[:, last] = columns.numpy() * self.emphasis[:, last, None]
            self.first_states.eliminate(self.error.windows.filtered(self.batch, out))
            return torch.from_numpy(out)

        return Readings(xv, s, slopes, torch.from_numpy(self.emphasis[:, last]), observe, self._unfiltered)
