"""The prediction error: how far a Kalman filter on the model and its disturbances misses each next row.

Each row has a run of its own, from the filter's estimate at the row before. When the weights change, those
estimates follow to first order, and the filter makes up the rest, so no run waits for another. The gains
stay as they are during a descent, which leaves a plain least-squares problem. The filter keeps an unstable
model near its log, and takes from the residual what a disturbance explains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from torchph.compiled import Schedule
from torchph.compiled.sensitivities import FirstStates
from torchph.fitting import innovations
from torchph.fitting.shooting import LANE_OPERATIONS, NUDGE, OPERATIONS, Linearised, Shooting, Shot
from torchph.fitting.weights import Weights
from torchph.fitting.windows import Windows


class Disturbance(NamedTuple):
    """White noise on the c readings and on the states, and q random processes of first order.

    Attributes:
        white: The standard deviation of each reading's noise, over the channel's size.
        places: Where each process is added: to that one of the m ports, or from m on, to a channel.
        std, time: Its standard deviation, in the port's units or over the channel's size, and its memory.
        jitter: What each row adds to each state, as a share of its size. The filter of an unstable model
            would never begin to correct it without any.
    """

    white: ndarray
    places: ndarray = np.zeros(0, int)
    std: ndarray = np.zeros(0)
    time: ndarray = np.zeros(0)
    jitter: float = 1e-7


class Rows(NamedTuple):
    """One batch's runs to first order, in states over their scale and channels over their size.

    Attributes:
        moves: The Jacobian of each row's state in the state before, the weights and the ports, as
            (T, n, n + P + m). A row that opens a window depends on its first state alone.
        reads: That of the readings in the row's state and the weights, (T, c, n + P).
    """

    moves: ndarray
    reads: ndarray


class Filter(NamedTuple):
    """F, C and K as in `innovations`. `gain` (T, c) brings each innovation to its channel's typical size."""

    F: ndarray
    C: ndarray
    K: ndarray
    gain: ndarray


@dataclass(frozen=True)
class Predictor(Shooting):
    """`firsts` holds for each row the state that its run starts from. The residual is the innovations.

    Their typical size is the geometric mean of what the filter expects, so the likelihood of a fit is that
    of white noise, and compares with that of any other residual.
    """

    disturbance: Disturbance = field(kw_only=True)
    filters: Sequence[Filter] | None = None

    @classmethod
    def like(
        cls, error: Shooting, windows: Windows, disturbance: Disturbance, states: ndarray
    ) -> "Predictor":
        """Return the prediction error, not yet run, over other windows, from a guess at their states."""
        shared = error.size, (), error.effort, error.workers, error.tolerance, error.rigour
        return cls(windows, *shared, disturbance=disturbance).on(windows, states)

    @property
    def rows(self) -> ndarray:
        pairs = zip(self.shots or (), self._plans, strict=False)
        return np.concatenate([shot.runs.rows[ends] for shot, (_, ends) in pairs])

    def on(self, windows: Windows, states: ndarray) -> Self:
        before = states[np.arange(len(states)) - ~windows.opens]
        firsts = [before[batch.rows] for batch in windows.batches]
        return replace(super().on(windows, states), firsts=firsts, filters=None)

    def run(self) -> Self:
        ran = super().run()
        if ran.shots is None:
            return ran
        batches, rows = range(len(self.firsts)), self.refit.rows
        filters = self.filters or ran._filters([ran.linear_rows(k) for k in batches])
        if self.filters and rows:
            # The last linearisation is the nearest.
            filters = [own._replace(F=F, C=C) for own, (F, C) in zip(filters, rows, strict=True)]
        shots = []
        for k, own in zip(batches, filters, strict=True):
            forcing, misses = (own[..., None] for own in ran.defects(k, own.F))
            innovations.innovate(*own[:3], forcing, misses)
            shots.append(Shot(ran.shots[k].runs, misses[..., 0] * own.gain, ran.shots[k].values))
        sound = all(abs(shot.values).max() < 1e50 for shot in shots)
        return replace(ran, shots=shots if sound else None, filters=filters)

    def started(self, weights: Weights, vector: ndarray, emphasis: ndarray, iterations: int = 3) -> Self:
        error = self.after(weights, vector, None)
        for _ in range(iterations if error.shots is not None else 0):
            moves = (error.linearised(k, vector, emphasis).changes[..., -1] for k in range(len(self.firsts)))
            trial = replace(error, firsts=list(map(np.add, error.firsts, moves)), filters=None).run()
            if not trial.squares @ emphasis**2 < 1.1 * error.squares @ emphasis**2:
                break
            error = trial
        return error

    def linearised(self, k: int, vector: ndarray, emphasis: ndarray) -> Linearised:
        batch, scale, own = self.windows.batches[k], self.weights.scale, (self.filters or ())[k]
        n, rows = len(scale), self.linear_rows(k)
        F, C = self.system(k, rows, self.disturbance)[::2]
        self.refit.rows = self.refit.rows or [(own.F, own.C) for own in self.filters or ()]
        self.refit.rows[k] = F, C
        corrected, columns = self.columns(k, rows, vector, F)
        innovations.innovate(F, C, own.K, corrected, columns)
        columns *= own.gain[..., None]
        first_states = FirstStates(columns[..., :n], batch.window, emphasis)
        refit = first_states.eliminate(columns)
        changes = np.roll(corrected + corrected[..., :n] @ refit[batch.window], 1, 0)
        changes[..., -1] += self._gaps(k)
        changes[batch.opens] = refit
        work = columns.size * (12 + F.shape[1] ** 2 + len(vector) / 8) / LANE_OPERATIONS
        changes = scale[:, None] * changes[..., n:]
        return Linearised(columns[..., n:], changes, first_states.information / len(refit), work)

    def linear_rows(self, k: int) -> Rows:
        simulator, scale, (schedule, ends) = self.weights.simulator, self.weights.scale, self._plans[k]
        runs, n, seen = (
            (self.shots or ())[k].runs,
            len(scale),
            self.windows.seen[self.windows.batches[k].rows],
        )
        moves = np.zeros((len(schedule.t), n, len(self.numbers) + runs.rows.shape[1]))
        opens, C = np.zeros(len(moves), bool), np.tile(np.diag(1 / scale), (len(moves), 1, 1))
        opens[schedule.windows[:, 0]] = True
        fresh = scale[:, None] * np.eye(n, moves.shape[2])
        work = simulator.add_responses(runs, self.numbers, opens, fresh, C, moves, disturbed=True)
        moves, reads = moves[ends], np.zeros((*seen.shape, n + len(self.numbers)))
        simulator.read_slopes(points := runs.rows[ends], self.numbers, reads, seen / self.size)
        reads[..., :n] *= scale
        for port, (number, unit) in simulator.delays.items():
            delay, step = simulator.delay(self.numbers), np.copysign(NUDGE, self.numbers[number])
            delay[port] += NUDGE * unit
            later, _ = self._integrate(schedule, self.firsts[k], self.numbers, delay, record=True)
            if later.stopped is None:
                moves[..., n + number] = (later.rows[ends, :n] - points[:, :n]) / scale / step
                ends_read = (
                    simulator.read(np.c_[points[:, :n], u[:, n:]], self.numbers)
                    for u in (later.rows[ends], points)
                )
                reads[..., n + number] = np.subtract(*ends_read) * seen / self.size / step
            work += later.work * LANE_OPERATIONS / OPERATIONS
        self.effort.add(work / LANE_OPERATIONS)
        return Rows(moves, reads)

    def system(self, k: int, rows: Rows, disturbance: Disturbance) -> tuple[ndarray, ndarray, ndarray]:
        """Return the F, Q and C of the states, followed by the disturbance's processes at unit size."""
        batch, (count, n, width), c = self.windows.batches[k], rows.moves.shape, len(self.size)
        m, own = width - rows.reads.shape[2], np.arange(len(disturbance.places))
        spread = np.eye(m + c)[:, disturbance.places] * disturbance.std
        kept = np.exp(-np.diff(batch.schedule.t, prepend=0).clip(0)[:, None] / disturbance.time)
        F = np.zeros((count, n + len(own), n + len(own)))
        F[:, :n, :n], F[:, :n, n:] = rows.moves[..., :n], rows.moves[..., width - m :] @ spread[:m]
        F[:, n + own, n + own] = kept
        F[batch.opens] = kept[batch.opens] = 0
        Q = np.c_[np.full((count, n), disturbance.jitter**2), 1 - kept**2]
        C = np.concatenate([rows.reads[..., :n], self.windows.seen[batch.rows, :, None] * spread[m:]], 2)
        return F, Q, C

    def columns(self, k: int, rows: Rows, vector: ndarray, F: ndarray) -> tuple[ndarray, ndarray]:
        """Return what `innovate` takes for the scaled first states, the vector and the residual itself."""
        n, opens, slopes = len(self.weights.scale), self.windows.batches[k].opens, self.weights.slopes(vector)
        gaps, plain = self.defects(k, F)
        forcing = np.concatenate([rows.moves[..., : rows.reads.shape[2]], gaps[..., None]], 2)
        misses = np.concatenate([rows.reads, plain[..., None]], 2)
        forcing[~opens, :, :n] = misses[..., :n] = 0
        if slopes is not None:
            forcing[..., n:-1] *= slopes
            misses[..., n:-1] *= slopes
        return forcing, misses

    def defects(self, k: int, F: ndarray) -> tuple[ndarray, ndarray]:
        """Return what each run's state would gain by starting where the last one ended, and its misses."""
        n, shot = len(self.weights.scale), (self.shots or ())[k]
        misses = shot.values if shot.unfiltered is None else shot.unfiltered
        return np.einsum("tij,tj->ti", F[:, :n, :n], self._gaps(k)), misses.copy()

    def gains(self, k: int, rows: Rows, disturbance: Disturbance) -> tuple[ndarray, ...]:
        """Return F, C and K, and the variance of each innovation, which is 1 where there is no reading."""
        F, Q, C = self.system(k, rows, disturbance)
        K, S = np.zeros_like(C), np.ones(C.shape[:2])
        innovations.gains(
            F, Q, C, disturbance.white**2, self.windows.seen[self.windows.batches[k].rows], K, S
        )
        return F, C, K, S

    def _filters(self, rows: Sequence[Rows]) -> list[Filter]:
        found = [self.gains(k, own, self.disturbance) for k, own in enumerate(rows)]
        typical = np.exp(sum(np.log(S).sum(0) for *_, S in found) / self.windows.seen.sum(0).clip(1))
        return [Filter(F, C, K, np.sqrt(typical / S)) for F, C, K, S in found]

    def _gaps(self, k: int) -> ndarray:
        scale, runs = self.weights.scale, (self.shots or ())[k].runs
        return (np.roll(runs.rows[self._plans[k][1], : len(scale)], 1, 0) - self.firsts[k]) / scale

    @property
    def _plans(self) -> list[tuple[Schedule, ndarray]]:
        return self.windows.row_by_row

    def _shoot(self, k: int, delay: ndarray) -> Shot:
        rows, (schedule, ends) = self.windows.batches[k].rows, self._plans[k]
        runs, channels = self._integrate(schedule, self.firsts[k], self.numbers, delay, record=True)
        misses = (channels[ends] - self.windows.measured[rows]) / self.size
        return Shot(runs, np.where(self.windows.seen[rows], misses, 0.0))
