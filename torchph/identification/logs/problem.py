"""What every fit to one log has in common, and how a list of terms is put to work on its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.cleaning.records import Record
from torchph.identification.logs.correlation import Prefilter, effective_share
from torchph.identification.logs.shooting import Shooting
from torchph.identification.logs.windows import Windows
from torchph.identification.selection.effort import Effort
from torchph.identification.selection.evidence import Fit, Noise, place, settle
from torchph.identification.terms.candidates import BENDS, KERNELS, Scope
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.term import PriorKnowledge, Table
from torchph.identification.workers import Workers

# Below this share of a signal, the residual is the integrator's error rather than the model's.
_FLOOR = 1e-4
# However long its errors last, a log is worth one value in so many rows, up to so many values.
_ROWS_PER_VALUE, _ENOUGH_VALUES = 8, 120
# Commands that repeat more often than this count no less.
_MOST_REPEATS = 4
# No window is longer, which bounds the memory that one needs.
LONGEST_WINDOW = 30_000
# If more than this share of the windows diverge, the model is not ready for their length.
_FEW_LOST = 0.25
# The integrator's error matters where steps that are so many times more exact change the cost by this much.
_RIGOUR, _JITTER = 30.0, 0.05
# The sensitivities that one refit may compute: rows times states times weights times iterations.
_NUMBERS = 60_000_000


class Criterion(NamedTuple):
    """The error of runs of about `length` rows, after a prefilter or as it is."""

    length: int
    prefilter: Prefilter | None = None


class Start(NamedTuple):
    """A model to search from, with a guess at its states (R, n) in the rows of the search."""

    name: str
    library: TermLibrary
    table: Table
    states: ndarray
    hold: str


@dataclass(frozen=True)
class Problem:
    """The search sees `records`. Their channels are `n_measured` states, any y, and `n_sensors`.

    Attributes:
        size: The spread of each channel.
        step: The usual time between rows.
        pace: The radians per row of the fastest channel.
        order, hold, input_map, delay: As the user gave them, or None.
    """

    records: Sequence[Record]
    knowledge: PriorKnowledge
    n_measured: int
    n_sensors: int
    size: Tensor
    step: float
    pace: float
    order: int | None
    hold: str | None
    input_map: bool | None
    delay: ndarray | None
    workers: Workers

    @property
    def rows(self) -> int:
        return sum(map(len, self.records))

    @property
    def n_inputs(self) -> int:
        return self.records[0].u.shape[1]

    @property
    def kernels(self) -> Scope:
        """Every term that the search may add."""
        return Scope(KERNELS, self.input_map is not False, self.knowledge.with_y)

    @property
    def bends(self) -> Scope:
        # A free motion shows only what a whole swing loses, so a loss on one side can imitate any other.
        return replace(self.kernels, rung=BENDS, one_sided_losses=self.n_inputs > 0)

    @property
    def laws(self) -> Scope:
        return replace(self.bends, laws_only=True)

    def effort(self, limit: float = math.inf) -> Effort:
        return Effort(limit=limit, pause=self.workers.pause)

    def fit(
        self, start: Start, criterion: Criterion, effort: Effort, *, iterations: int, like: Fit | None = None
    ) -> Fit | None:
        """Return a start fitted by the criterion, or None if it diverges. The noise is `like` a fit's."""
        windows = Windows.of(self.records, start.hold, *criterion)
        error = Shooting(windows, self.n_measured, self.size, (), effort, self.workers).on(
            windows, start.states
        )
        noise = like.noise if like else Noise(torch.full_like(self.size, 0.05), self.size, floor=_FLOOR)
        return _settled(place(start.library, start.table, noise, None), error, iterations)


def affordable(fit: Fit, iterations: int) -> int:
    """Return so many iterations, or fewer for a large model on many rows. It starts near its optimum."""
    numbers = len(fit.residual.windows.measured) * fit.order * max(len(fit.vector), 1)
    return min(iterations, max(_NUMBERS // numbers, 1))


def criterion_of(fit: Fit) -> Criterion:
    return Criterion(fit.residual.windows.length, fit.residual.windows.prefilter)


def refit(
    fit: Fit, *, hold: str | None = None, criterion: Criterion | None = None, iterations: int = 15
) -> Fit | None:
    """Return the fit on its own records, with another hold or criterion."""
    error: Shooting = fit.residual
    windows = Windows.of(error.windows.records, hold or error.windows.hold, *(criterion or criterion_of(fit)))
    return _settled(fit, error.on(windows, error.states), iterations)


def lengthened(fit: Fit, *, criterion: Criterion, iterations: int) -> Fit | None:
    """As `refit`. But where a few of the longer runs diverge, their rows keep the windows that they had."""
    if (whole := refit(fit, criterion=criterion, iterations=iterations)) is not None:
        return whole
    error: Shooting = fit.residual
    records, hold, x = error.windows.records, error.windows.hold, error.states
    windows, weights = Windows.of(records, hold, *criterion), fit.assembly.weights(fit.vector)
    lost = [
        span
        for span in windows.spans
        if error.predict(windows.over(span[None])[1], x[span[:1]], weights)[0].stopped is not None
    ]
    if not 0 < len(lost) <= _FEW_LOST * len(windows.spans):
        return None
    opens = np.flatnonzero(error.windows.opens).tolist()
    cuts = [row for row in opens if any(start < row < stop for start, stop, *_ in lost)]
    return _settled(fit, error.on(Windows.of(records, hold, *criterion, cuts), x), iterations)


def unfiltered(fit: Fit) -> Fit:
    """Return the same weights with the residual as it is, and the posterior that they had."""
    error: Shooting = fit.residual
    if error.windows.prefilter is None:
        return fit
    plain = error.on(replace(error.windows, prefilter=None), error.states).after(
        fit.assembly, fit.vector, None
    )
    return replace(fit, residual=plain).with_moments(fit.moments)


def steadied(fit: Fit) -> Fit:
    """Return the fit with more exact runs, if its cost shows the integrator's error.

    Across sharp friction that error jumps with the weights, and a free position sums it up. A descent then
    stalls far from the minimum.
    """
    finer = replace(fit, residual=replace(fit.residual, rigour=_RIGOUR).after(fit.assembly, fit.vector, None))
    return finer if _JITTER < abs(finer.cost - fit.cost) < math.inf else fit


def carried(fit: Fit, records: Sequence[Record], lengths: Sequence[int], iterations: int) -> Fit | None:
    """Return the terms fitted to other records, in windows of the last of the lengths.

    The first states are found on the shorter ones first, which forgive a poor guess.
    """
    # More steps on a long log would take much memory.
    error: Shooting = replace(fit.residual, rigour=1.0)
    library, centre = fit.assembly.library, error.states.mean(0)
    measured = np.concatenate([record.joined(np.nan) for record in records])
    states = np.tile(centre, (len(measured), 1))
    read = {i: i for i in range(error.n_measured)} | library.read_states(measured.shape[1])
    for state, channel in read.items():
        states[:, state] = np.where(np.isnan(measured[:, channel]), centre[state], measured[:, channel])
    for length in lengths[:-1]:
        shorter = error.on(Windows.of(records, error.windows.hold, length), states)
        shorter = shorter.started(fit.assembly, fit.vector, fit.noise.weights, iterations=3)
        states = states if shorter.shots is None else shorter.states
    return _settled(
        fit,
        error.on(Windows.of(records, error.windows.hold, lengths[-1], error.windows.prefilter), states),
        iterations,
    )


def with_effective_size(fit: Fit, least: float = 0.0) -> Fit:
    """Count the rows by how long the residual remembers itself, and as no smaller a share than `least`."""
    count = float(fit.noise.counts.sum())
    values = fit.residual.values / fit.noise.level.numpy()
    share = effective_share(values, count, least=min(count / _ROWS_PER_VALUE, _ENOUGH_VALUES))
    # A model's own error comes back whenever the commands do, and says nothing new.
    longest = max(fit.residual.windows.records, key=len)
    if 0 < (lag := round(longest.period)) < 0.6 * len(longest):
        again = max(
            np.vdot(values[lag:], values[:-lag]) / np.vdot(values[lag:], values[lag:]).clip(1e-300), 0
        )
        share /= 1 + min(again, 1) * (min(len(longest) / lag, _MOST_REPEATS) - 1)
    return fit.rejudged(noise=fit.noise._replace(effective=max(share, least))).reweighted()


def _settled(fit: Fit, error: Shooting, iterations: int) -> Fit | None:
    noise, error = fit.noise, error.started(fit.assembly, fit.vector, fit.noise.weights)
    if error.shots is None:
        return None
    level = error.squares / error.counts.clamp_min(1)
    level = (level.mean().expand_as(level) if noise.shared else level).sqrt().clamp_min(_FLOOR)
    noise = noise._replace(counts=error.counts, level=level)
    start = Fit(fit.assembly, fit.vector, fit.precision, noise, error, fit.pinned)
    settled = settle(start, iterations=affordable(start, iterations))
    return settled and with_effective_size(settled)
