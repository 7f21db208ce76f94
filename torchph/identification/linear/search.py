"""The search over orders, delays and holds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy import ndarray

from torchph.estimation.subspace import Subspace
from torchph.fitting.correlation import effective_share
from torchph.fitting.effort import Effort
from torchph.fitting.lazy import cached_property
from torchph.fitting.workers import Workers
from torchph.identification.linear.delays import likely_delays
from torchph.identification.linear.grid import Grid
from torchph.identification.linear.modal import Modal, Wiring
from torchph.simulation.inputs import HOLDS

_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 28, 32, 36, 42, 48)
# Up to this order, other wirings and more starts are tried at each order.
_LOW_ORDER = 6
# Below this share of the signals, a better fit says nothing more.
_FLOOR = 1e-4
# A delay or a drift counts as this many parameters, so that it is kept only if the data clearly supports it.
_DELAY = 2.0
# However long its errors last, a log is worth this many independent values.
_LEAST_VALUES = 12
# The search goes on for as long as a first guess of this order leaves under this share of the error.
_PROBE_ORDER, _PROMISE = 32, 0.6


@dataclass
class LinearSearch:
    """Finds the best model of each order. `sensed` (c,) marks the readings that may jump with a command.

    `hold` and `delay` (m,), in rows, are None unless the user gave them.
    """

    grid: Grid
    sensed: ndarray
    hold: str | None
    delay: ndarray | None
    pace: float
    effort: Effort
    workers: Workers
    found: dict[int, Modal] = field(default_factory=dict)
    _count: float = 0.0
    _probed: float | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._subspace = cache(self._make_subspace)
        self._count = self.grid.readings

    @property
    def best(self) -> Modal:
        return min(self.found.values(), key=self.score)

    @property
    def _affordable(self) -> int:
        return min(self.grid.readings // (10 * (self.grid.c + self.grid.m)), self.grid.longest // 6)

    def score(self, model: Modal) -> float:
        """Return Schwarz's criterion in nats, for the effective sample size of the best model so far."""
        wiring, grid = model.wiring, self.grid
        size = model.order * (grid.c + max(grid.m, 1)) + wiring.direct.sum() + _DELAY * wiring.delayed.sum()
        size += 3 * abs(wiring.folds).sum() + model.order + _DELAY * model.grid.drifting.sum()
        # The commands themselves suggest a hold, and another must do clearly better.
        size += wiring.hold != self._hold
        return float(self._count * np.log(max(model.error, _FLOOR)) + size * np.log(self._count) / 2)

    def run(self, least: int, most: int | None, cap: int | None = None, known: Iterable[Modal] = ()) -> Modal:
        """Return the best model of at least `least` states, and at most `cap`, or of exactly `most`."""
        grid = self.grid
        affordable = max(least, min(self._affordable, cap or _ORDERS[-1]), 1)
        orders = sorted(
            {least, *(n for n in _ORDERS if least < n <= (most or affordable)), most or least} - {0}
        )
        wiring, idle = self.plain(), 0
        for order in orders:
            before, errors = self.best if self.found else None, [own.error for own in self.found.values()]
            model = self.race(
                self._starts(order, wiring) + [own.on(grid) for own in known if own.order == order]
            )
            self._note(model)
            if order <= _LOW_ORDER and (self.best is model or most or order <= max(3, least + 1)):
                self._note(self.rewired(model))
            elif self.best is model and model.error < _PROMISE * min(errors, default=0):
                # Smaller models erred too much to show the hold, and further states would imitate it.
                self._note(self.rewired(model, holds_only=True))
            wiring = (
                self.found[order].wiring
                if most or self.found[order].wiring.delayed.any()
                else self.best.wiring
            )
            idle = 0 if self.best is not before else idle + 1
            if not most and (
                self.effort.exhausted or (idle >= 2 + (order < 4) and not self.promising(orders[-1], order))
            ):
                break
        if most:
            return self.found[most]
        while self.best.order > _LOW_ORDER and not self.effort.exhausted:
            before = self.best
            self._note(self.race(self._shrunk(before, least)))
            if self.best is before:
                self._note(self.rewired(before))
                break
        return self.best

    def promising(self, order: float, reached: int) -> bool:
        """Whether a far larger model does far better. Among many equal modes, no single one gains much."""
        order = int(min(order, self._affordable, _PROBE_ORDER))
        if order <= reached or self.best.error < _FLOOR:
            return False
        if self._probed is None:
            self._probed = min((own.error for own in self._starts(order, self.best.wiring)), default=np.inf)
        return self._probed < _PROMISE * min(own.error for own in self.found.values())

    def _note(self, model: Modal) -> None:
        if model.order not in self.found or self.score(model) < self.score(self.found[model.order]):
            self.found[model.order] = model
        if self.best is model:
            self._count = self.grid.readings * effective_share(
                model.residual, self.grid.readings, least=_LEAST_VALUES
            )

    @cached_property
    def _hold(self) -> str:
        """A command that stays the same for rows on end was held; one that never does may be smooth."""
        repeats = np.concatenate([np.diff(r.u, axis=0).ravel() == 0 for r in self.grid.records])
        return self.hold or ("cubic" if len(repeats) and repeats.mean() < 0.3 else "zero")

    def plain(self) -> Wiring:
        return Wiring.plain(
            self._hold, np.zeros(self.grid.m) if self.delay is None else self.delay, self.grid.c
        )

    def _make_subspace(self, hold: str, delay: tuple[float, ...], lags: int) -> Subspace:
        stride = max(1, min(round(0.3 / self.pace), self.grid.longest // (8 * lags))) if lags < 20 else 1
        self.effort.add(self.grid.readings * lags / 20)
        return Subspace(self.grid.tables(hold, np.array(delay)), self.grid.c, lags, stride)

    def _starts(self, order: int, wiring: Wiring) -> list[Modal]:
        grid, wirings = self.grid, [wiring]
        if self.delay is None and grid.m and order <= _LOW_ORDER:
            wirings.append(wiring._replace(delay=0 * wiring.delay, delayed=np.zeros(grid.m, bool)))
            wirings.append(
                wiring._replace(delay=self._likely + 0.3 * (self._likely > 0), delayed=self._likely > 0)
            )
            wirings = list({tuple(np.round(w.delay)): w for w in reversed(wirings)}.values())
            # A jump with a held input fixes the whole rows of its delay, which no descent can change.
            if self._likely.any() and self.sensed.any():
                direct = np.repeat(self.sensed[:, None], grid.m, 1)
                wirings.append(
                    wiring._replace(delay=self._likely + 0.3, delayed=self._likely >= 0, direct=direct)
                )
        lags = min(max(12, 8 * (order // (4 * grid.c)) + 8), grid.longest // 4)
        guesses = []
        for own in wirings if (lags - 1) * grid.c >= order else ():
            guesses.append((*self._subspace(own.hold, tuple(np.round(own.delay)), lags).modes(order), own))
        if order <= _LOW_ORDER + 4 or not guesses:
            guesses += [(*modes, wiring) for modes in self._grown(order)]
        return self.workers.map(lambda guess: Modal.of(grid, *guess).driven(), guesses)

    @cached_property
    def _likely(self) -> ndarray:
        return likely_delays(self.grid, self.plain().hold)

    def _grown(self, order: int) -> Iterator[tuple[ndarray, ndarray]]:
        """Yield smaller models' modes with one more: slow, fast, between, or where the residual rings."""
        grid, rng = self.grid, np.random.default_rng(order)
        for added in (1, 2):
            smaller = self.found.get(order - added)
            poles, shapes = smaller.modes() if smaller else (np.zeros(0, complex), np.zeros((grid.c, 0)))
            if added == 1:
                new = [
                    [-rate]
                    for rate in (
                        0.3 / grid.longest,
                        (self.pace / grid.longest) ** 0.5,
                        min(3 * self.pace, 3.0),
                    )
                ]
            else:
                residual = smaller.residual if smaller else np.nan_to_num(np.concatenate(grid.z))
                spectrum = (abs(np.fft.rfft(residual, axis=0)) ** 2).sum(1) * np.arange(
                    len(residual) // 2 + 1
                )
                peak = (
                    2
                    * np.pi
                    * max(int(np.convolve(spectrum, np.ones(3), "same").argmax()), 1)
                    / len(residual)
                )
                new = [[peak * (-damping + 1j), peak * (-damping - 1j)] for damping in (0.05, 0.5)]
            for more in new if len(poles) + added == order or (added == 1 and not self.found) else ():
                more = [*more, *(-self.pace * rng.uniform(0.2, 2, order - len(poles) - added))]
                yield (
                    np.r_[poles, more],
                    np.c_[
                        shapes, rng.normal(size=(grid.c, len(more))) if grid.c > 1 else [[1.0] * len(more)]
                    ],
                )

    def _shrunk(self, model: Modal, least: int) -> list[Modal]:
        """Return the model without each of the blocks that add least to the readings."""
        values, states = model.values, np.concatenate(model.states)
        x = np.zeros((len(states), *model.used.shape))
        x[:, model.used] = states - states.mean(0)
        sizes = np.einsum("kca,kab,kcb->k", values.C, np.einsum("tka,tkb->kab", x, x), values.C)
        models = []
        for k in np.argsort(sizes)[:2]:
            keep = np.arange(len(sizes)) != k
            fewer = values._replace(
                rates=values.rates[keep], firsts=values.firsts[:, keep], B=values.B[keep], C=values.C[keep]
            )
            models.append(Modal(self.grid, model.paired[keep], fewer, model.wiring).driven())
        return [smaller for smaller in models if smaller.order >= least] or [model]

    def race(self, starts: list[Modal], first: int = 5, finalists: int = 2) -> Modal:
        """Give each start a few iterations, and the best of them more."""
        for iterations, kept in ((first, finalists), (30, 1)):
            results = self.workers.map(lambda model, count=iterations: model.fitted(count), starts)  # type: ignore[misc]
            self.effort.add(sum(work for _, work in results))
            starts = sorted((model for model, _ in results), key=lambda model: round(self.score(model), 2))[
                :kept
            ]
        return starts[0]

    def rewired(self, model: Modal, *, holds_only: bool = False) -> Modal:
        """Change the delays, the hold and what the readings take from the commands, while the score falls."""
        for _ in range(1 if holds_only else 3):
            wirings = [
                w for w in self._neighbours(model.wiring) if not holds_only or w.hold != model.wiring.hold
            ]
            starts = [model.rewired(wiring) for wiring in wirings]
            better = self.race(starts, first=4, finalists=1) if starts else model
            if not self.score(better) < self.score(model) - 1:
                break
            model = better
        return model

    def _neighbours(self, wiring: Wiring) -> Iterator[Wiring]:
        grid = self.grid
        for j in range(grid.m if self.delay is None else 0):
            own, on = np.arange(grid.m) == j, not wiring.delayed[j]
            yield wiring._replace(delay=np.where(own, 0.5 * on, wiring.delay), delayed=wiring.delayed ^ own)
            for rows in (-1, 1) if wiring.delayed[j] and wiring.direct[:, j].any() else ():
                yield wiring._replace(delay=(wiring.delay + rows * own).clip(0, grid.reach))
        for hold in HOLDS if grid.m and self.hold is None else ():
            # Holding a row delays it by half a row, beside joining the rows.
            shift = 0.5 * ((wiring.hold == "zero") - (hold == "zero")) * wiring.delayed
            if hold != wiring.hold:
                yield wiring._replace(hold=hold, delay=(wiring.delay + shift).clip(0))
        for j in range(grid.m if self.sensed.any() else 0):
            yield wiring._replace(direct=wiring.direct ^ (self.sensed[:, None] & (np.arange(grid.m) == j)))
