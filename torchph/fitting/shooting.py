"""Multiple shooting: the error of a model's runs over windows, whose first states are fitted too."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from torchph.compiled import Schedule
from torchph.compiled.integration import Runs
from torchph.compiled.sensitivities import FirstStates
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Moments
from torchph.fitting.lazy import cached_property
from torchph.fitting.weights import Weights
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers, aside

# A step of the integrator may err by this share of the residual.
_TOLERANCE = 2e-3
# The share of its unit by which a delay is moved, for its column of the Jacobian.
NUDGE = 0.02
# What counts as one unit of effort: operations of the integrator, and of the sensitivities.
OPERATIONS, LANE_OPERATIONS = 500, 3000
# The effort of building a model and its tapes.
_BUILDING = 6000


class Shot(NamedTuple):
    """One batch's runs, and their residual (T, c). A predictor also keeps that from before its filter."""

    runs: Runs
    values: ndarray
    unfiltered: ndarray | None = None


class Linearised(NamedTuple):
    """One batch's residual to first order in the vector, with its first states refitted.

    Attributes:
        columns: The Jacobian, followed by the residual, shaped (T, c, P + 1).
        changes: How the first states follow the vector, and how they would improve without, (W, n, P + 1).
        information: The nats that the readings hold on one window's first state.
    """

    columns: ndarray
    changes: ndarray
    information: float
    effort: float


@dataclass
class _Refit:
    """What the last linearisation said of the first states, and how many steps have been tried since."""

    changes: list[ndarray] | None = None
    information: float = 0.0
    tries: int = 0
    # A predictor's F and C in each batch.
    rows: list[tuple[ndarray, ndarray]] | None = None


@dataclass(frozen=True)
class Shooting:
    """The runs less the readings, over the channels' `size`. `firsts` holds each batch's first states.

    `weights` and `numbers` are those that were run. `shots` is None if none were, or if a run diverged.
    """

    windows: Windows
    size: ndarray
    firsts: Sequence[ndarray]
    effort: Effort
    workers: Workers
    tolerance: float = 2.0**-13
    # How many times more exact than usual the steps are.
    rigour: float = 1.0
    weights: Any = None
    numbers: Any = None
    shots: Sequence[Shot] | None = None
    refit: _Refit = field(default_factory=_Refit)

    @cached_property
    def squares(self) -> ndarray:
        if self.shots is None:
            return np.full_like(self.size, np.inf)
        return np.sum([np.einsum("tc,tc->c", shot.values, shot.values) for shot in self.shots], 0)

    @cached_property
    def counts(self) -> ndarray:
        """The readings of each channel, less its share of those that the first states use up."""
        seen, used = self.windows.seen.sum(0), len(self.windows.spans) * self.firsts[0].shape[1]
        return seen * max(1 - used / max(float(seen.sum()), 1), 0.1)

    @property
    def first_state_cost(self) -> float:
        """The nats that one window's first state takes from the evidence, once the runs are linearised."""
        return self.refit.information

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

    def on(self, windows: Windows, states: ndarray) -> Self:
        """Return the residual, not yet run, on other windows, from a guess at the states (R, n) there."""
        firsts = [states[batch.rows][batch.opens] for batch in windows.batches]
        return replace(self, windows=windows, firsts=firsts, shots=None, refit=_Refit())

    def after(self, weights: Weights, vector: ndarray, step: ndarray | None) -> Self:
        firsts, refit = self.firsts, self.refit
        if step is not None and refit.changes is not None:
            # A step that comes after a failed one is shorter, and so is the first states' own move.
            move, refit.tries = np.append(step, 0.25**refit.tries), refit.tries + 1
            firsts = [own + change @ move for own, change in zip(firsts, refit.changes, strict=True)]
        if weights is not self.weights:
            self.effort.add(_BUILDING)
        tolerance = self.tolerance
        if self.shots is not None:
            least = float((self.squares / self.counts.clip(1))[self.counts > 0].min()) ** 0.5
            # It changes seldom, so that it does not blur the comparison of two steps.
            wanted = _TOLERANCE * min(max(least, 1e-4), 0.1) / self.rigour
            tolerance = tolerance if 0.3 < wanted / tolerance < 3 else wanted
        numbers = weights.numbers(vector)
        return replace(self, firsts=firsts, weights=weights, numbers=numbers, tolerance=tolerance).run()

    def run(self) -> Self:
        delay = self.weights.simulator.delay(self.numbers)
        shots = self.workers.split(lambda k: self._shoot(k, delay), range(len(self.firsts)))
        self.effort.add(sum(shot.runs.work for shot in shots) / OPERATIONS)
        sound = all(shot.runs.stopped is None and abs(shot.values).max() < 1e50 for shot in shots)
        return replace(self, shots=shots if sound else None, refit=_Refit())

    def started(self, weights: Weights, vector: ndarray, emphasis: ndarray, iterations: int = 6) -> Self:
        """Return the runs of a model that stays as it is, from their best first states.

        The windows do not depend on each other, so each takes the longest Gauss-Newton step that helps it.
        """
        error, squared = self.after(weights, vector, None), emphasis**2

        def costs(trial: Shooting) -> list[ndarray]:
            pairs = zip(self.windows.batches, trial.shots or (), strict=False)
            return [np.bincount(batch.window, shot.values**2 @ squared) for batch, shot in pairs]

        for _ in range(iterations if error.shots is not None else 0):
            before, best = error, costs(error)
            changes, firsts = error._improvements(emphasis), list(error.firsts)
            for share in (1.0, 0.3, 0.1):
                moved = [own + share * change for own, change in zip(before.firsts, changes, strict=True)]
                error = replace(before, firsts=moved).run()
                worse = error.shots is None
                for k, cost in enumerate(costs(error)):
                    worse |= (cost > 1.001 * best[k]).any()
                    firsts[k] = np.where((cost < best[k])[:, None], moved[k], firsts[k])
                    best[k] = np.fmin(cost, best[k])
                if not worse:
                    break
            if worse or share < 1:
                error = replace(before, firsts=firsts).run()
            if error.shots is None or not error.squares @ squared < 0.99 * before.squares @ squared:
                return before if error.shots is None else error
        return error

    def moments(self, weights: Weights, vector: ndarray, emphasis: ndarray) -> Moments:
        weights.simulator.prepare()

        def sums(k: int) -> tuple[Any, ...]:
            columns, *rest = self.linearised(k, vector, emphasis)
            return np.stack([own.T @ own for own in columns.transpose(1, 0, 2)]), *rest

        batches = self.workers.split(sums, range(len(self.firsts)))
        grams, changes, information, work = zip(*batches, strict=True)
        self.effort.add(sum(work))
        self.refit.changes, self.refit.information = list(changes), sum(information) / len(information)
        gram, self.refit.tries = np.sum(grams, 0), 0
        return gram[:, :-1, :-1], gram[:, :-1, -1]

    def linearised(self, k: int, vector: ndarray, emphasis: ndarray) -> Linearised:
        """Return batch k, linearised. `emphasis` weighs the channels."""
        columns, work = self._columns(k)
        scale, n = self.weights.scale, len(self.weights.scale)
        if (slopes := self.weights.slopes(vector)) is not None:
            columns[..., n:-1] *= slopes
        first_states = FirstStates(columns[..., :n], self.windows.batches[k].window, emphasis)
        refit = first_states.eliminate(columns)
        work += columns.size * (12 + len(vector) / 8) / LANE_OPERATIONS
        self.workers.pause()
        changes = scale[:, None] * refit[..., n:]
        return Linearised(columns[..., n:], changes, first_states.information / len(refit), work)

    def responses(self, k: int) -> tuple[ndarray, float]:
        """Return how batch k's residual moves with its scaled first states (T, c, n), and the effort."""
        batch, shot, (C, _) = self.windows.batches[k], (self.shots or ())[k], self.direct(k)
        responses, fresh = np.zeros_like(C), np.diag(self.weights.scale)
        work = self.weights.simulator.add_responses(shot.runs, self.numbers, batch.opens, fresh, C, responses)
        return self.windows.filtered(batch, responses), work / LANE_OPERATIONS

    def predict(self, schedule: Schedule, firsts: ndarray, numbers: ndarray) -> tuple[Runs, ndarray]:
        """Return other runs, and their channels (T, c). All of those are NaN if one run diverges."""
        delay = self.weights.simulator.delay(numbers)
        runs, channels = self._integrate(schedule, firsts, numbers, delay, record=False)
        self.effort.add(runs.work / OPERATIONS)
        return runs, channels

    def direct(self, k: int) -> tuple[ndarray, ndarray]:
        """Return the residual's slopes in the state (T, c, n), and those in the weights at a fixed state.

        The latter has n columns of zeros before them and one after.
        """
        n, emphasis = len(self.weights.scale), self.windows.seen[self.windows.batches[k].rows] / self.size
        columns = np.zeros((*emphasis.shape, n + len(self.numbers) + 1))
        self.weights.simulator.read_slopes((self.shots or ())[k].runs.rows, self.numbers, columns, emphasis)
        C = columns[..., :n].copy()
        columns[..., :n] = 0
        return C, columns

    def add_delays(self, k: int, columns: ndarray) -> float:
        """Fill in the columns of the delays by differences, and return the effort."""
        work, shot, simulator = 0.0, (self.shots or ())[k], self.weights.simulator
        for port, (number, unit) in simulator.delays.items():
            delay = simulator.delay(self.numbers)
            delay[port] += NUDGE * unit
            later = self._shoot(k, delay)
            if later.runs.stopped is None:
                columns[..., number] = (later.values - shot.values) / np.copysign(NUDGE, self.numbers[number])
            work += later.runs.work / OPERATIONS
        return work

    def _columns(self, k: int) -> tuple[ndarray, float]:
        """Return the Jacobian in the scaled first states and the numbers, and then the residual itself."""
        batch, shot, scale = self.windows.batches[k], (self.shots or ())[k], self.weights.scale
        C, columns = self.direct(k)
        fresh = scale[:, None] * np.eye(len(scale), columns.shape[2])
        work = self.weights.simulator.add_responses(shot.runs, self.numbers, batch.opens, fresh, C, columns)
        delays = self.add_delays(k, self.windows.filtered(batch, columns)[..., len(scale) :])
        columns[..., -1] = shot.values
        return columns, work / LANE_OPERATIONS + delays

    def _improvements(self, emphasis: ndarray) -> list[ndarray]:
        """Return how each batch's first states would improve."""
        self.weights.simulator.prepare()

        def improvement(k: int) -> tuple[ndarray, float]:
            responses, work = self.responses(k)
            first_states = FirstStates(responses, self.windows.batches[k].window, emphasis)
            refit = first_states.eliminate((self.shots or ())[k].values[..., None].copy())
            return self.weights.scale * refit[..., 0], work

        changes, work = zip(*self.workers.split(improvement, range(len(self.firsts))), strict=True)
        self.effort.add(sum(work))
        return list(changes)

    def _shoot(self, k: int, delay: ndarray) -> Shot:
        batch = self.windows.batches[k]
        runs, channels = self._integrate(batch.schedule, self.firsts[k], self.numbers, delay, record=True)
        misses = (channels - self.windows.measured[batch.rows]) / self.size
        return Shot(runs, self.windows.filtered(batch, np.where(self.windows.seen[batch.rows], misses, 0.0)))

    def _integrate(
        self, schedule: Schedule, firsts: ndarray, numbers: ndarray, delay: ndarray, *, record: bool
    ) -> tuple[Runs, ndarray]:
        simulator, atol = self.weights.simulator, self.tolerance * self.weights.scale
        with aside():
            runs = simulator.run(
                schedule,
                firsts,
                numbers,
                delay,
                rtol=self.tolerance / 100,
                atol=atol,
                record=record,
                pause=self.workers.pause,
            )
            if runs.stopped is not None:
                return runs, np.full((len(schedule.t), len(self.size)), np.nan)
            return runs, simulator.read(runs.rows, numbers)
