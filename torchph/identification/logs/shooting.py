"""Multiple shooting: the error of a model's runs over windows, whose first states are fitted too."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled import Lowered, Schedule, integrate
from torchph.compiled.integration import Runs
from torchph.compiled.loops.steps import RADAU
from torchph.compiled.lowered import Slopes
from torchph.compiled.sensitivities import FirstStates, Transitions, add_responses
from torchph.identification.lazy import cached_property
from torchph.identification.logs.first_flows import FirstFlows
from torchph.identification.logs.windows import Batch, Windows
from torchph.identification.selection.effort import Effort
from torchph.identification.selection.evidence import Block, Moments, Readings
from torchph.identification.terms.assembly import Assembly
from torchph.identification.workers import Workers, aside
from torchph.solvers.jacobian import Sensitivity

# A step of the integrator may err by this share of the residual.
_TOLERANCE = 2e-3
# A model that needs more steps for each row than this is given up.
_MOST_STEPS = 30
# A model that is run once will be run about this often.
_RUNS_PER_FIT = 8
# The share of a row by which a delay is moved, for its column of the Jacobian.
_NUDGE = 0.02
# What counts as one unit of effort: operations of the integrator, and of the sensitivities.
_OPERATIONS, _LANE_OPERATIONS = 500, 3000
# The effort of building a model and its tapes, and of screening candidates apart from their columns.
_BUILDING, _SCREENING = 6000, 40_000


class Compiled:
    """An assembly's tapes. Its channels are the first `n_measured` states, y if that is measured, and z."""

    def __init__(self, assembly: Assembly, n_measured: int) -> None:
        self.assembly = assembly
        free = {module.get_parameter("weight"): slots for module, slots in assembly.slots.items()}
        model = self.model = Lowered(assembly.model, free, len(assembly.owner))
        y = model.y[:]
        for port, (number, unit) in assembly.offsets.items():
            y[port] = y[port] + model.weights[number] * unit
        measured_y = y if assembly.library.knowledge.with_y else y[:0]
        self._channels = model.graph.join([model.x[:n_measured], measured_y, model.z])
        self.channels = model.tape(self._channels)

    @cached_property
    def field_slopes(self) -> Slopes:
        return self.model.slopes(self.model.dx)

    @cached_property
    def channel_slopes(self) -> Slopes:
        return self.model.slopes(self._channels)

    def delay(self, weights: ndarray) -> ndarray:
        delay = self.model.delay.copy()
        for port, (number, unit) in self.assembly.delays.items():
            delay[port] = abs(weights[number]) * unit
        return delay


class Shot(NamedTuple):
    """One batch's runs, and their residual (T, c)."""

    runs: Runs
    values: ndarray


@dataclass
class _Refit:
    """How each batch's first states (W, n, P + 1) follow the weights, and how they would improve without."""

    changes: list[ndarray] | None = None
    tries: int = 0
    information: float = 0.0
    prior: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True)
class Shooting:
    """The runs less the readings, over the channels' `size`. `firsts` holds each batch's first states."""

    windows: Windows
    n_measured: int
    size: Tensor
    firsts: Sequence[ndarray]
    effort: Effort
    workers: Workers
    tolerance: float = 2.0**-13
    # How many times more exact than usual the steps are.
    rigour: float = 1.0
    compiled: Any = None
    shots: Sequence[Shot] | None = None
    first_flows: FirstFlows | None = None
    _refit: _Refit = field(default_factory=_Refit)

    @cached_property
    def squares(self) -> Tensor:
        if self.shots is None:
            return torch.full_like(self.size, torch.inf)
        return torch.from_numpy(sum(np.einsum("tc,tc->c", shot.values, shot.values) for shot in self.shots))

    @cached_property
    def counts(self) -> Tensor:
        """The readings of each channel, less its share of those that the first states use up."""
        seen = torch.from_numpy(self.windows.seen.sum(0)).double()
        return seen * max(1 - sum(firsts.size for firsts in self.firsts) / max(float(seen.sum()), 1), 0.1)

    @property
    def first_state_cost(self) -> float:
        """The nats that one window's first state takes from the evidence, once the runs are linearised."""
        return self._refit.information

    @property
    def prior_cost(self) -> float:
        return 0.0 if self.first_flows is None else float((self.first_flows.values**2).sum())

    @property
    def prior_rows(self) -> tuple[Tensor, Tensor] | None:
        return self._refit.prior

    @property
    def values(self) -> ndarray:
        return np.concatenate([shot.values for shot in self.shots or ()])

    @property
    def rows(self) -> ndarray:
        """The states, and then the commands as they arrive, at the rows of the log."""
        return np.concatenate([shot.runs.rows for shot in self.shots or ()])

    @property
    def states(self) -> ndarray:
        return self.rows[:, : self.firsts[0].shape[1]]

    def on(self, windows: Windows, states: ndarray) -> "Shooting":
        """Return the residual, not yet run, on other windows, from a guess at the states (R, n) there."""
        firsts = [states[batch.rows][batch.opens] for batch in windows.batches]
        return replace(self, windows=windows, firsts=firsts, shots=None, _refit=_Refit())

    def after(self, assembly: Assembly, vector: Tensor, step: Tensor | None) -> "Shooting":
        firsts, refit = self.firsts, self._refit
        if step is not None and refit.changes is not None:
            # A step that comes after a failed one is shorter, and so is the first states' own move.
            move, refit.tries = np.append(step.numpy(), 0.25**refit.tries), refit.tries + 1
            firsts = [own + change @ move for own, change in zip(firsts, refit.changes, strict=True)]
        compiled = self.compiled
        if compiled is None or compiled.assembly is not assembly:
            compiled = Compiled(assembly, self.n_measured)
            self.effort.add(_BUILDING)
        tolerance = self.tolerance
        if self.shots is not None:
            least = float((self.squares / self.counts.clamp_min(1))[self.counts > 0].min()) ** 0.5
            # It changes seldom, so that it does not blur the comparison of two steps.
            wanted = _TOLERANCE * min(max(least, 1e-4), 0.1) / self.rigour
            tolerance = tolerance if 0.3 < wanted / tolerance < 3 else wanted
        return replace(self, firsts=firsts, compiled=compiled, tolerance=tolerance)._run(
            assembly.weights(vector)
        )

    def started(self, assembly: Assembly, vector: Tensor, weights: Tensor, iterations: int = 6) -> "Shooting":
        """Return the runs of a model that stays as it is, from their best first states."""
        error, numbers, emphasis = (
            self.after(assembly, vector, None),
            assembly.weights(vector),
            weights.numpy() ** 2,
        )

        def costs(trial: Shooting) -> list[ndarray]:
            pairs = zip(self.windows.batches, trial.shots or (), strict=False)
            return [np.bincount(batch.window, shot.values**2 @ emphasis) for batch, shot in pairs]

        for _ in range(iterations if error.shots is not None else 0):
            before, best = error, costs(error)
            changes = error._refits(numbers, weights)
            firsts = list(error.firsts)
            for share in (1.0, 0.3, 0.1):
                moved = [own + share * change for own, change in zip(before.firsts, changes, strict=True)]
                error = replace(before, firsts=moved)._run(numbers)
                worse = error.shots is None
                for k, cost in enumerate(costs(error)):
                    worse |= (cost > 1.001 * best[k]).any()
                    firsts[k], best[k] = (
                        np.where((cost < best[k])[:, None], moved[k], firsts[k]),
                        np.fmin(cost, best[k]),
                    )
                if not worse:
                    break
            if worse or share < 1:
                error = replace(before, firsts=firsts)._run(numbers)
            if error.shots is None or not error.squares @ weights**2 < 0.99 * before.squares @ weights**2:
                return before if error.shots is None else error
        return error

    def moments(self, assembly: Assembly, vector: Tensor, weights: Tensor) -> Moments:
        numbers, scale = assembly.weights(vector), assembly.library.scales.state.numpy()
        n, slopes, _ = len(scale), self.compiled.field_slopes, self.compiled.channel_slopes

        def linearise(k: int) -> tuple[ndarray, ndarray, float, float]:
            batch, shot = self.windows.batches[k], (self.shots or ())[k]
            C, columns = self._direct(batch, shot, numbers)
            add_responses(
                slopes,
                numbers,
                shot.runs.steps,
                batch.opens,
                scale[:, None] * np.eye(n, columns.shape[2]),
                C,
                columns,
            )
            work = self._add_delays(k, numbers, self.windows.filtered(batch, columns)[..., n:])
            columns[..., -1] = shot.values
            first_states = FirstStates(columns[..., :n], batch.window, weights.numpy())
            refit = first_states.eliminate(columns)
            grams = np.stack([own.T @ own for own in columns.transpose(1, 0, 2)])
            self.workers.pause()
            per_step = 3 * len(slopes.tape.code) + 4 * n * (len(slopes.rows) + columns.shape[2]) + 500
            work += (
                len(shot.runs.steps.widths) * per_step + columns.size * (12 + len(numbers) / 8)
            ) / _LANE_OPERATIONS
            return (
                grams[:, n:, n:],
                scale[:, None] * refit[..., n:],
                work,
                first_states.information / len(refit),
            )

        grams, self._refit.changes, work, information = map(
            list, zip(*self.workers.split(linearise, range(len(self.firsts))), strict=True)
        )
        self.effort.add(sum(work))
        self._refit.information = sum(information) / len(information)
        if self.first_flows is not None:
            rows, values = self.first_flows.linearised(slopes, numbers, np.concatenate(self._refit.changes))
            self._refit.prior = torch.from_numpy(rows), torch.from_numpy(values)
        gram, self._refit.tries = torch.from_numpy(sum(grams)), 0
        return gram[:, :-1, :-1], gram[:, :-1, -1]

    def blocks(self, assembly: Assembly, vector: Tensor, weights: Tensor) -> Iterator[tuple[Block, Tensor]]:
        assembly.set(vector)
        self.effort.add(_SCREENING)
        numbers = assembly.weights(vector)
        _ = self.compiled.field_slopes, self.compiled.channel_slopes
        yield from self.workers.split(
            lambda k: _RowByRow(self, k, numbers, weights.numpy()).block(assembly), range(len(self.firsts))
        )

    def _refits(self, numbers: ndarray, weights: Tensor) -> list[ndarray]:
        """Return how each batch's first states would improve."""
        _ = self.compiled.field_slopes, self.compiled.channel_slopes

        def refit(k: int) -> tuple[ndarray, float]:
            linear = _RowByRow(self, k, numbers, weights.numpy())
            return linear.refit(), linear.work

        changes, work = zip(*self.workers.split(refit, range(len(self.firsts))), strict=True)
        self.effort.add(sum(work))
        return list(changes)

    def _run(self, numbers: ndarray) -> "Shooting":
        pairs = list(zip(self.windows.batches, self.firsts, strict=True))
        delay = self.compiled.delay(numbers)
        shots = self.workers.split(lambda pair: self._shoot(*pair, numbers, delay), pairs)
        self.effort.add(sum(shot.runs.work for shot in shots) / _OPERATIONS)
        sound = all(shot.runs.stopped is None and abs(shot.values).max() < 1e50 for shot in shots)
        flows = None
        if sound and (store := self.compiled.assembly.library.sealed) is not None:
            rows = np.concatenate([shot.runs.rows for shot in shots])
            flows = FirstFlows.of(self.compiled.model, numbers, rows, self.windows.opens, store)
        return replace(self, shots=shots if sound else None, first_flows=flows, _refit=_Refit())

    def predict(self, schedule: Schedule, firsts: ndarray, numbers: ndarray) -> tuple[Runs, ndarray]:
        """Return other runs, and their channels (T, c). All of those are NaN if one run diverges."""
        runs, channels = self._integrate(
            schedule, firsts, numbers, self.compiled.delay(numbers), record=False
        )
        self.effort.add(runs.work / _OPERATIONS)
        return runs, channels

    def _shoot(self, batch: Batch, firsts: ndarray, numbers: ndarray, delay: ndarray) -> Shot:
        runs, channels = self._integrate(batch.schedule, firsts, numbers, delay, record=True)
        misses = (channels - self.windows.measured[batch.rows]) / self.size.numpy()
        return Shot(runs, self.windows.filtered(batch, np.where(self.windows.seen[batch.rows], misses, 0.0)))

    @aside()
    def _integrate(
        self, schedule: Schedule, firsts: ndarray, numbers: ndarray, delay: ndarray, *, record: bool
    ) -> tuple[Runs, ndarray]:
        runs = integrate(
            self.compiled.model,
            schedule,
            firsts,
            rtol=self.tolerance / 100,
            atol=self.tolerance * self.compiled.assembly.library.scales.state.numpy(),
            weights=numbers,
            delay=delay,
            record=record,
            most_steps=_MOST_STEPS * len(schedule.t) + 1000,
            repeats=_RUNS_PER_FIT,
            pause=self.workers.pause,
        )
        if runs.stopped is not None:
            return runs, np.full((len(schedule.t), len(self.size)), np.nan)
        return runs, self.compiled.channels.bind(numbers)(runs.rows)

    def _direct(self, batch: Batch, shot: Shot, numbers: ndarray) -> tuple[ndarray, ndarray]:
        """Return the residual's slopes in the state (T, c, n), and those in the weights at a fixed state.

        The latter has n columns of zeros before them and one after.
        """
        slopes, n = self.compiled.channel_slopes, self.firsts[0].shape[1]
        emphasis = self.windows.seen[batch.rows] / self.size.numpy()
        columns = np.zeros((*emphasis.shape, n + len(numbers) + 1))
        columns[:, slopes.rows, slopes.columns] = (
            slopes.tape.bind(numbers)(shot.runs.rows) * emphasis[:, slopes.rows]
        )
        C = columns[..., :n].copy()
        columns[..., :n] = 0
        return C, columns

    def _add_delays(self, k: int, numbers: ndarray, columns: ndarray) -> float:
        """Fill in the columns of the delays by differences, and return the effort."""
        work, shot = 0.0, (self.shots or ())[k]
        for port, (number, unit) in self.compiled.assembly.delays.items():
            delay = self.compiled.delay(numbers)
            delay[port] += _NUDGE * unit
            later = self._shoot(self.windows.batches[k], self.firsts[k], numbers, delay)
            if later.runs.stopped is None:
                columns[..., number] = (later.values - shot.values) / np.copysign(_NUDGE, numbers[number])
            work += later.runs.work / _OPERATIONS
        return work


class _RowByRow:
    """One batch, linearised with one point between each two rows. That is rough, but cheap."""

    def __init__(self, error: Shooting, k: int, numbers: ndarray, weights: ndarray) -> None:
        batch, shot = error.windows.batches[k], (error.shots or ())[k]
        self.error, self.k, self.batch, self.shot, self.numbers = error, k, batch, shot, numbers
        self.scale = error.compiled.assembly.library.scales.state.numpy()
        self.n = n = len(self.scale)
        self.transitions = Transitions(error.compiled.field_slopes, numbers, shot.runs.steps, n)
        self.C, self.direct = error._direct(batch, shot, numbers)
        self.emphasis = error.windows.seen[batch.rows] / error.size.numpy()
        responses = np.zeros_like(self.C)
        self.transitions.add_responses(batch.opens[:, None, None] * np.diag(self.scale), self.C, responses)
        self.first_states = FirstStates(error.windows.filtered(batch, responses), batch.window, weights)
        self.work = len(shot.runs.steps.widths) * (0.3 + n * n / 20)

    def refit(self) -> ndarray:
        return self.scale * self.first_states.eliminate(self.shot.values[..., None].copy())[..., 0]

    def block(self, assembly: Assembly) -> tuple[Block, Tensor]:
        self.error.effort.add(self.work)
        n, (points, widths, counts), rows = self.n, self.shot.runs.steps, self.shot.runs.rows
        # The mean of x and u since the row before, by Radau's own quadrature.
        sums = np.cumsum((points * RADAU[2, :, None]).sum(1) * widths[:, None], 0)
        sums, times = (
            np.diff(np.insert(a, 0, 0, 0)[counts], axis=0, prepend=0) for a in (sums, widths.cumsum())
        )
        middles = np.where(times[:, None] > 0, sums / times.clip(1e-300)[:, None], rows)
        with_y = assembly.library.knowledge.with_y
        x, u = torch.from_numpy(np.concatenate([middles, rows]) if with_y else middles).tensor_split([n], 1)

        slopes = self.error.compiled.field_slopes
        moving = np.zeros((len(rows), n, n + len(self.numbers)))
        moving[:, slopes.rows, slopes.columns] = slopes.tape.bind(self.numbers)(middles)
        jacobian = self.direct[..., n:-1].copy()
        self.error._add_delays(self.k, self.numbers, self._through(moving[..., n:], jacobian))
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
            self.error.compiled.assembly.library,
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
