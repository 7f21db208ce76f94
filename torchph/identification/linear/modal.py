"""A linear model in blocks of one or two states, fitted by its simulation error.

A block's matrix is [[0, ω], [−ω, −d]], or [−d]. Those are J − R for H = ½‖x‖², so the model is passive and
stable for any parameters. The runs are exact, as the commands are polynomials between rows.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from numpy import ndarray
from torch import Tensor

from torchph.compiled.loops.modes import run_blocks
from torchph.fitting.lazy import cached_property
from torchph.fitting.workers import aside
from torchph.identification.linear.grid import Arrived, Grid
from torchph.solvers.levenberg import minimise

# The fastest oscillation and decay, in radians per row, and the slowest motion, in radians per record.
_LOG_FASTEST, _SLOWEST = np.log([4.0, 8.0]), 0.003
# Two real poles within this ratio share a block, where they can meet and turn complex.
_NEAR = 4.0
# The least and the greatest knot, logarithm of the width, and turn of a sensor's bend.
_BENDS = np.array([[-np.inf, np.log(0.02), 0.3], [np.inf, np.log(1.5), 2.0]])
_RIDGE = 1e-7


class Parameters(NamedTuple):
    """For K blocks, R records, c readings, and M inputs of which the last is a constant 1."""

    rates: ndarray  # (K, 2): the logarithms of ω and d
    firsts: ndarray  # (R, K, 2)
    B: ndarray  # (K, 2, M)
    C: ndarray  # (K, c, 2)
    D: ndarray  # (c, M)
    delay: ndarray  # (M,), in rows
    bends: (
        ndarray  # (c, 3): the knot, the logarithm of the width, and the slope lost: 1 to level off, 2 to fold
    )

    def flat(self) -> ndarray:
        return np.concatenate([value.ravel() for value in self])

    def shaped(self, vector: ndarray) -> "Parameters":
        ends = accumulate(value.size for value in self)
        return Parameters(
            *(vector[end - v.size : end].reshape(v.shape) for v, end in zip(self, ends, strict=True))
        )

    def filled(self, *values: Any) -> ndarray:
        return Parameters(*(np.full(own.shape, v) for own, v in zip(self, values, strict=True))).flat()


class Wiring(NamedTuple):
    """All but the dynamics. `delayed` (m,) marks the delays that are fitted, `direct` (c, m) the entries of D
    that are, and `folds` (c,) is 1 or −1 for a reading that bends at its least or its greatest value."""

    hold: str
    delay: ndarray
    delayed: ndarray
    direct: ndarray
    folds: ndarray

    @classmethod
    def plain(cls, hold: str, delay: ndarray, channels: int) -> "Wiring":
        m = len(delay)
        return cls(hold, delay, np.zeros(m, bool), np.zeros((channels, m), bool), np.zeros(channels))


class _Plan(NamedTuple):
    """What stays the same through a fit: the free numbers, their ridge, and for each record the `slots` of
    `run_blocks` and the free numbers that its Jacobian's rows belong to."""

    free: ndarray
    ridge: ndarray
    slots: list[ndarray]
    owners: list[ndarray]


@dataclass(frozen=True, eq=False)
class Modal:
    """A point of `minimise`. `paired` (K,) marks the blocks that have two states."""

    grid: Grid
    paired: ndarray
    values: Parameters
    _wiring: Wiring

    @classmethod
    def of(cls, grid: Grid, poles: ndarray, shapes: ndarray, wiring: Wiring) -> "Modal":
        """Return a model at rest with these poles (n,), which show in the readings as `shapes` (c, n)."""
        rates, C, paired = [], [], []
        real = sorted(np.flatnonzero(poles.imag == 0), key=lambda k: abs(poles[k]))
        groups = [[k] for k in np.flatnonzero(poles.imag > 0)]
        while real:
            count = 2 if len(real) > 1 and abs(poles[real[1]]) < _NEAR * abs(poles[real[0]]) else 1
            groups, real = [*groups, real[:count]], real[count:]
        for group in groups:
            pole, shape = (
                poles[group[0]],
                shapes[:, group[0]] / max(np.linalg.norm(shapes[:, group[0]]), 1e-300),
            )
            decay = max(abs(pole.real), 1e-9)
            if pole.imag:
                second = shape.imag * abs(pole) / pole.imag
                rates.append([abs(pole), 2 * decay])
                C.append([shape.real + second * decay / abs(pole), second])
            else:
                other = max(abs(poles[group[-1]]), 1e-9)
                rates.append([(decay * other) ** 0.5, decay + other * (len(group) - 1)])
                last = shapes[:, group[-1]].real / max(np.linalg.norm(shapes[:, group[-1]]), 1e-300)
                C.append([shape.real, (len(group) - 1) * (last - shape.real * (last @ shape.real))])
            paired.append(bool(pole.imag) or len(group) > 1)
        K, M, c = len(groups), grid.m + 1, grid.c
        firsts, delay = np.zeros((len(grid.z), K, 2)), np.append(wiring.delay, 0.0)
        B, D = np.zeros((K, 2, M)), np.zeros((c, M))
        values = Parameters(np.log(rates), firsts, B, np.array(C).mT.copy(), D, delay, np.zeros((c, 3)))
        return cls(grid, np.array(paired), values, wiring)._with(values.flat())

    @classmethod
    def random(cls, grid: Grid, rng: np.random.Generator, order: int, pace: float, wiring: Wiring) -> "Modal":
        """Return a model at rest, with random modes of about this `pace`, in radians per row."""
        poles: list[complex] = []
        while len(poles) < order:
            rate = pace * np.exp(rng.uniform(-2.5, 0.7))
            if order - len(poles) > 1 and rng.random() < 0.6:
                damping = rng.uniform(0.05, 0.7)
                poles += [rate * (-damping + 1j), rate * (-damping - 1j)]
            else:
                poles.append(-rate)
        shapes = rng.normal(size=(grid.c, order)) if grid.c > 1 else np.ones((1, order))
        return cls.of(grid, np.array(poles, complex), shapes, wiring)

    @property
    def order(self) -> int:
        return len(self.paired) + int(self.paired.sum())

    @property
    def wiring(self) -> Wiring:
        return self._wiring._replace(delay=self.values.delay[:-1])

    def on(self, grid: Grid) -> "Modal":
        return Modal(grid, self.paired, self.values, self._wiring)

    @cached_property
    def unfiltered(self) -> "Modal":
        return self if self.grid.prefilter is None else self.on(self.grid.filtered(None))

    def rewired(self, wiring: Wiring) -> "Modal":
        D = self.values.D * np.c_[wiring.direct, np.ones(self.grid.c)]
        return Modal(
            self.grid, self.paired, self.values._replace(delay=np.append(wiring.delay, 0.0), D=D), wiring
        )

    @property
    def used(self) -> ndarray:
        """Which of the K × 2 places hold a state."""
        return np.c_[np.ones_like(self.paired), self.paired]

    def matrices(self) -> tuple[ndarray, ndarray, ndarray]:
        """Return A, B and C for the states that are used."""
        used, values = self.used, self.values
        blocks = (
            [[0, turn], [-turn, -decay]] if paired else [[-decay]]
            for (turn, decay), paired in zip(np.exp(values.rates), self.paired, strict=True)
        )
        return scipy.linalg.block_diag(*blocks), values.B[used], values.C.mT[used].T

    def modes(self) -> tuple[ndarray, ndarray]:
        """Return the poles and their shapes, as `of` takes them."""
        A, _, C = self.matrices()
        poles, vectors = np.linalg.eig(A)
        return poles.astype(complex), C @ vectors

    @property
    def states(self) -> list[ndarray]:
        return [x[self.used].T for x, _, _ in self._runs]

    @property
    def readouts(self) -> list[ndarray]:
        """The readings as they would be without their folds."""
        return [s.T for _, s, _ in self._runs]

    @property
    def residual(self) -> ndarray:
        return np.concatenate([misses.T for _, _, misses in self._runs])

    @cached_property
    def error(self) -> float:
        """The RMS residual, over the spread of the readings."""
        squares = sum(float(np.vdot(misses, misses)) for _, _, misses in self._runs)
        return (squares / self.grid.readings) ** 0.5 if squares < np.inf else np.inf

    @cached_property
    def cost(self) -> float:
        return self.error**2 * self.grid.readings + float(
            self._plan.ridge @ self._vector[self._plan.free] ** 2
        )

    @property
    def work(self) -> float:
        """About the microseconds of one iteration."""
        width = len(self._plan.free)
        return 300 + sum(z.size for z in self.grid.z) * (0.01 + width * (0.004 + width / 50_000))

    @aside()
    def normal(self) -> tuple[Tensor, Tensor]:
        plan, folds = self._plan, self._wiring.folds
        gram = np.zeros((len(plan.free) + 1,) * 2)
        for k, ((_, s, misses), owners) in enumerate(zip(self._runs, plan.owners, strict=True)):
            J = np.zeros((len(owners), *s.shape))
            self._run(k, J)
            for number, channel in enumerate(folded := np.flatnonzero(folds)):
                (knot, width, turn), side = self.values.bends[channel], folds[channel]
                root = np.hypot(s[channel] - knot, np.exp(width))
                lost = turn * (1 - side * (s[channel] - knot) / root) / 2
                J[:, channel] *= 1 - lost
                own = lost, side * turn * np.exp(2 * width) / root / 2, (side * root - s[channel] + knot) / 2
                J[3 * (number - len(folded)) - 1 :][:3, channel] = own
            if self.grid.holes[k] is not None:
                J[:, self.grid.holes[k]] = 0
            self.grid.whiten(k, J)
            J[-1] = misses
            J = J.reshape(len(J), -1)
            gram[owners[:, None], owners] += J @ J.T
        gradient = gram[:-1, -1] + plan.ridge * self._vector[plan.free]
        return torch.from_numpy(gram[:-1, :-1] + np.diag(plan.ridge)), torch.from_numpy(gradient)

    def moved(self, step: Tensor) -> "Modal":
        vector, rates = self._vector.copy(), self.values.rates.ravel()
        vector[self._plan.free] += step.numpy()
        # A long step in a logarithm would overshoot by far.
        vector[: rates.size] = np.minimum(np.maximum(vector[: rates.size], rates - 1.5), rates + 1.5)
        return self._with(vector)

    def driven(self) -> "Modal":
        """Return the model with its best B, D and first states, in which it is linear."""
        return self._solved("firsts", "B", "D")

    def carried(self, grid: Grid) -> "Modal":
        """Return the same model on other records, from its best first states."""
        firsts = np.zeros((len(grid.z), *self.values.firsts.shape[1:]))
        values = self.values._replace(firsts=firsts, delay=self.values.delay.clip(max=grid.reach))
        return Modal(grid, self.paired, values, self._wiring)._solved("firsts")

    def _solved(self, *names: str) -> "Modal":
        (matrix, gradient), free = (value.numpy() for value in self.normal()), self._plan.free
        kept, vector = (
            self.values.filled(*(name in names for name in Parameters._fields))[free],
            self._vector.copy(),
        )
        own = matrix[kept][:, kept]
        vector[free[kept]] -= np.linalg.solve(own + np.diag(1e-11 * own.diagonal()), gradient[kept])
        return self._with(vector)

    def fitted(self, iterations: int, tolerance: float = 1e-3) -> tuple["Modal", float]:
        """Return the model after Levenberg–Marquardt, and the effort that it took."""
        if not self.cost < np.inf:
            return self, self.work
        descent = minimise(self, iterations=iterations, tolerance=tolerance, absolute=1e-9, damping=1e-4)
        return descent.point, (len(descent.history) + 1) * self.work

    def _with(self, vector: ndarray) -> "Modal":
        values = self.values.shaped(vector)
        np.clip(values.rates, np.log(_SLOWEST / self.grid.longest), _LOG_FASTEST, values.rates)
        np.clip(values.delay, 0, self.grid.reach, values.delay)
        np.clip(values.bends, _BENDS[0], _BENDS[1], values.bends)
        moved = Modal(self.grid, self.paired, values, self._wiring)
        vars(moved).update(_vector=vector, _plan=self._plan)
        if not self._wiring.delayed.any():
            vars(moved).update(_arrived=self._arrived)
        return moved

    def _run(self, k: int, J: ndarray) -> tuple[ndarray, ndarray]:
        values, rows = self.values, len(self.grid.z[k])
        x, s = np.empty((len(self.paired), 2, rows)), np.empty((self.grid.c, rows))
        model = values.rates, values.firsts[k], values.B, values.C, values.D
        run_blocks(model, self.paired, tuple(self._arrived[k]), x, s, self._plan.slots[k], J)
        return x, s

    @cached_property
    def _vector(self) -> ndarray:
        return self.values.flat()

    @cached_property
    def _arrived(self) -> list[Arrived]:
        return [
            self.grid.arrived(k, self._wiring.hold, self.values.delay[:-1]) for k in range(len(self.grid.z))
        ]

    @cached_property
    def _runs(self) -> list[tuple[ndarray, ndarray, ndarray]]:
        """For each record: the states, the readouts and the residual, with time as the last axis."""
        (knot, width, turn), sides, runs = self.values.bends.T[..., None], self._wiring.folds[:, None], []
        for k, (z, holes) in enumerate(zip(self.grid.z, self.grid.holes, strict=True)):
            x, s = self._run(k, np.empty((0, 0, 0)))
            misses = s - z.T
            if sides.any():
                misses += turn * (sides * np.hypot(s - knot, np.exp(width)) - abs(sides) * (s - knot)) / 2
            misses = misses if holes is None else np.where(holes, 0.0, misses)
            self.grid.whiten(k, misses)
            runs.append((x, s, misses))
        return runs

    @cached_property
    def _plan(self) -> _Plan:
        used, wiring, values = self.used, self._wiring, self.values
        # With one reading, B alone can give a block any response.
        C = used[:, None] & (self.grid.c > 1)
        D, delays = np.c_[wiring.direct, np.ones(self.grid.c, bool)], np.append(wiring.delayed, False)
        mask = values.filled(used[:, ::-1], used, used[..., None], C, D, delays, wiring.folds[:, None] != 0)
        numbers, slots, owners = values.shaped(np.where(mask, mask.cumsum() - 1, -1)), [], []
        for firsts in numbers.firsts:
            own = numbers._replace(firsts=firsts).flat()
            slots.append(np.where(own >= 0, (own >= 0).cumsum() - 1, -1))
            owners.append(np.append(own[own >= 0], mask.sum()))
        # The ridge settles what the data leaves open, such as a block's share of a constant.
        ridge = values.filled(0.0, _RIDGE, _RIDGE, _RIDGE, _RIDGE, 0.0, 0.0)
        return _Plan(np.flatnonzero(mask), ridge[mask], slots, owners)
