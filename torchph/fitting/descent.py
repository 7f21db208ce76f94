"""From a guess to the least simulation error, through ever longer windows and from several starts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.fitting import first_guess
from torchph.fitting.correlation import effective_share
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Fit, Noise, settle, with_own_noise
from torchph.fitting.parameters import Parameters
from torchph.fitting.shooting import Shooting
from torchph.fitting.stages import (
    FLOOR,
    LONGEST_WINDOW,
    Criterion,
    affordable,
    criterion_of,
    fitted_on,
    lengthened,
    with_effective_size,
)
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers

CANNOT_RUN = (
    "The model cannot be run on this log: it diverges, is far too stiff, or is undefined at the measured "
    "states. Check its constants, and the log's units."
)
# The first windows hold this many radians of the fastest motion, and each next is this many times as long.
_RADIANS, _GROWTH, _LEAST_ROWS = 3.0, 4, 8
# A run is sensitive if a change of its first state grows by this factor after its first quarter.
_SENSITIVE = 300.0
_ITERATIONS = 30
# So many other guesses at the constants are tried if the first leads to an error above this share.
_RESTARTS, _POOR = 6, 0.03
# Another start must leave less than this share of the error.
_BETTER = 0.98


@dataclass(frozen=True)
class Descent:
    """Fits to some records. `size` is that of their channels, and `pace` is the fastest one's."""

    records: Sequence[Record]
    size: ndarray
    pace: float
    workers: Workers

    def lengths(self, weights: Parameters, *, brief: bool = False) -> list[int]:
        """Return the rows of a window in each stage. The last are whole records. The first may be `brief`."""
        longest, n = min(max(map(len, self.records)), LONGEST_WINDOW), len(weights.scale)
        # A window must hold more readings than its first state can explain.
        first = max(0 if brief else round(_RADIANS / self.pace), _LEAST_ROWS) * math.ceil(n / len(self.size))
        count = max(0, math.ceil(math.log(longest / first, _GROWTH) - 0.25))
        return [round(first * (longest / first) ** (k / count)) for k in range(count)] + [longest]

    def begin(self, weights: Parameters, states: ndarray | None = None) -> Fit | None:
        """Return the weights' start, unfitted, on the shortest windows. Return None if it cannot be run."""
        windows = Windows.of(self.records, weights.model.hold, self.lengths(weights)[0])
        unrun = Shooting(windows, self.size, (), Effort(pause=self.workers.pause), self.workers)
        if states is None:
            error = first_guess.started(weights, unrun)
        else:
            first_guess.rescale(weights, states)
            error = unrun.on(windows, states).started(weights, weights.start, np.full(len(self.size), 20.0))
        if error is None or error.shots is None:
            return None
        noise = Noise(np.full(len(self.size), 0.05), error.counts, floor=FLOOR)
        return Fit(weights, weights.start, weights.first_precision, noise, error)

    def staged(self, start: Fit, iterations: int = _ITERATIONS, *, brief: bool = False) -> Fit | None:
        """Return the fit on the longest windows over which the model's runs are not sensitive."""
        (first, *others), error = self.lengths(start.weights, brief=brief), start.residual
        error = error.on(Windows.of(self.records, error.windows.hold, first), error.states)
        if (fit := fitted_on(start, error, iterations)) is None:
            return None
        first_guess.rescale(fit.weights, fit.residual.states)
        for length in others:
            # This is asked before the weights move, since they would flee to a stable model that is wrong.
            longer = lengthened(fit, criterion=Criterion(length), iterations=0)
            if longer is None or is_sensitive(longer.residual):
                break
            longer = settle(longer, iterations=affordable(longer, iterations))
            if longer is None or is_sensitive(longer.residual):
                break
            fit = with_effective_size(longer)
        return fit

    def held(self, start: Fit, length: int) -> Fit | None:
        """Return the weights as they are, on windows of up to this length, from their best first states."""
        error, lengths = (
            start.residual,
            self.lengths(start.weights, brief=length < self.lengths(start.weights)[0]),
        )
        for own in [*(own for own in lengths[:-1] if own < length), min(length, lengths[-1])]:
            windows = Windows.of(self.records, error.windows.hold, own)
            runs = Shooting(windows, self.size, (), error.effort, self.workers, error.tolerance, error.rigour)
            error = runs.on(windows, error.states).started(start.weights, start.vector, start.noise.emphasis)
            if error.shots is None:
                return None
        share = effective_share(error.values, float(error.counts.sum()), least=1.0)
        return replace(
            start, noise=start.noise._replace(counts=error.counts, effective=share), residual=error
        )

    def best(self, start: Fit) -> Fit | None:
        """Return the best fit that the routes lead to. They end once a residual is white."""
        kept: list[Fit] = []
        for fit in self._routes(start, kept):
            if fit is not None and (not kept or self._is_better(fit, kept[-1])):
                kept.append(fit)
            if kept and kept[-1].noise.white and self.is_whole(kept[-1]):
                break
        return with_own_noise(kept[-1]) if kept else None

    def is_whole(self, fit: Fit) -> bool:
        return criterion_of(fit).length == self.lengths(fit.weights)[-1]

    def _routes(self, start: Fit, kept: list[Fit]) -> Iterator[Fit | None]:
        """Yield the end of each route. Meanwhile the caller adds each better fit to those `kept`."""
        weights: Parameters = start.weights
        yield self.staged(start)
        # Short windows hardly show a slow time constant, and may lead a good guess astray.
        whole, few = self.held(start, LONGEST_WINDOW), weights.constant.mean() > 0.5
        if whole is not None and (few or not kept or whole.error < 3 * kept[-1].error):
            fit = fitted_on(whole, whole.residual, _ITERATIONS)
            yield None if fit is None or is_sensitive(fit.residual) else fit
        if few and self.lengths(weights, brief=True) != self.lengths(weights):
            # A controller can make an unstable rig move far more slowly than it would fall.
            yield self.staged(start, brief=True)
        generator, spread = np.random.default_rng(0), np.isfinite(weights.stride) & weights.constant
        for _ in range(_RESTARTS if few and spread.any() else 0):
            if kept and kept[-1].error < _POOR:
                break
            guess = start.vector + spread * generator.normal(size=len(spread))
            yield self.staged(replace(start, vector=guess))
        if weights.keeps_signs and kept:
            free, vector = weights.with_free_signs(kept[-1].vector)
            yield fitted_on(replace(kept[-1], weights=free, vector=vector), kept[-1].residual, _ITERATIONS)

    def _is_better(self, fit: Fit, other: Fit) -> bool:
        if not fit.weights.is_passive(fit.vector, fit.residual.rows):
            return False
        if (length := criterion_of(other).length) == criterion_of(fit).length:
            return fit.error < _BETTER * other.error
        # A stable model can always be run whole, also where the rig is not stable and the runs miss it.
        longer, shorter = (fit, other) if criterion_of(fit).length > length else (other, fit)
        cut = self.held(longer, criterion_of(shorter).length)
        return (cut is not None and _BETTER**10 * cut.error < shorter.error) == (longer is fit)


def is_sensitive(error: Shooting) -> bool:
    """Whether the runs depend so strongly on their first states that only a predictor can follow them."""
    for k, batch in enumerate(error.windows.batches):
        size, starts = abs(error.responses(k)[0]).max((1, 2)), np.flatnonzero(batch.opens)
        for own in np.split(size, starts[1:]):
            seen = own[own != 0]
            if len(seen) and not seen.max() < _SENSITIVE * seen[: 1 + len(seen) // 4].max():
                return True
    return False
