"""A fit taken from one criterion to another: longer windows, another hold, or more exact runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record
from torchph.fitting.correlation import effective_share
from torchph.fitting.evidence import F, Fit, settle
from torchph.fitting.prefilter import Prefilter
from torchph.fitting.shooting import Shooting
from torchph.fitting.windows import Windows
from torchph.solvers.levenberg import minimise

# Below this share of a signal, the residual is the integrator's error rather than the model's.
FLOOR = 1e-4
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


def affordable(fit: Fit, iterations: int) -> int:
    """Return so many iterations, or fewer for a large model on many rows. It starts near its optimum."""
    numbers = len(fit.residual.windows.measured) * fit.order * max(len(fit.vector), 1)
    return min(iterations, max(_NUMBERS // numbers, 1))


def criterion_of(fit: Fit) -> Criterion:
    return Criterion(fit.residual.windows.length, fit.residual.windows.prefilter)


def refit(
    fit: F, *, hold: str | None = None, criterion: Criterion | None = None, iterations: int = 15
) -> F | None:
    """Return the fit on its own records, with another hold or criterion."""
    error: Shooting = fit.residual
    windows = Windows.of(error.windows.records, hold or error.windows.hold, *(criterion or criterion_of(fit)))
    return fitted_on(fit, error.on(windows, error.states), iterations)


def lengthened(fit: F, *, criterion: Criterion, iterations: int) -> F | None:
    """As `refit`. But where a few of the longer runs diverge, their rows keep the windows that they had."""
    if (whole := refit(fit, criterion=criterion, iterations=iterations)) is not None:
        return whole
    error: Shooting = fit.residual
    records, hold, x = error.windows.records, error.windows.hold, error.states
    windows, weights = Windows.of(records, hold, *criterion), fit.weights.numbers(fit.vector)
    lost = [
        span
        for span in windows.spans
        if error.predict(windows.over(span[None])[1], x[span[:1]], weights)[0].stopped is not None
    ]
    if not 0 < len(lost) <= _FEW_LOST * len(windows.spans):
        return None
    opens = np.flatnonzero(error.windows.opens).tolist()
    cuts = [row for row in opens if any(start < row < stop for start, stop, *_ in lost)]
    return fitted_on(fit, error.on(Windows.of(records, hold, *criterion, cuts), x), iterations)


def unfiltered(fit: F) -> F:
    """Return the same weights with the residual as it is, and the posterior that they had."""
    error: Shooting = fit.residual
    if error.windows.prefilter is None:
        return fit
    plain = error.on(replace(error.windows, prefilter=None), error.states).after(
        fit.weights, fit.vector, None
    )
    return replace(fit, residual=plain).with_moments(fit.moments)


def whitened(fit: F, iterations: int, drifting: ndarray | bool) -> F:
    """Return the fit through the prefilter that whitens its residual, or through none if that is white."""
    plain: Shooting = unfiltered(fit).residual
    if plain.shots is None:
        return fit
    prefilter = Prefilter.of(np.where(plain.windows.seen, plain.values, np.nan), plain.windows.t, drifting)
    if prefilter is None and plain is fit.residual:
        return fit
    windows = replace(plain.windows, prefilter=prefilter)
    return fitted_on(fit, plain.on(windows, plain.states), iterations) or fit


def steadied(fit: F) -> F:
    """Return the fit with more exact runs, if its cost shows the integrator's error.

    Across sharp friction that error jumps with the weights, and a free position sums it up. A descent then
    stalls far from the minimum.
    """
    finer = replace(fit, residual=replace(fit.residual, rigour=_RIGOUR).after(fit.weights, fit.vector, None))
    return finer if _JITTER < abs(finer.cost - fit.cost) < math.inf else fit


def converged(fit: F) -> tuple[F, bool]:
    """Return the fit at its minimum, and whether it got there. A stage stops half a deviation short of it."""
    fit = steadied(fit) if affordable(fit, 30) == 30 else fit
    descent = minimise(fit, iterations=affordable(fit, 30), tolerance=0.0, absolute=2e-3)
    return descent.point.reweighted(), descent.converged


def carried(
    fit: F, records: Sequence[Record], states: ndarray, lengths: Sequence[int], iterations: int
) -> F | None:
    """Return the fit to other records, in windows of the last of the lengths, from a guess at their states.

    The first states are found on the shorter windows first, which forgive a poor guess.
    """
    # More steps on a long log would take much memory.
    error: Shooting = replace(fit.residual, rigour=1.0)
    for length in lengths[:-1]:
        shorter = error.on(Windows.of(records, error.windows.hold, length), states)
        shorter = shorter.started(fit.weights, fit.vector, fit.noise.emphasis, iterations=3)
        states = states if shorter.shots is None else shorter.states
    return fitted_on(
        fit,
        error.on(Windows.of(records, error.windows.hold, lengths[-1], error.windows.prefilter), states),
        iterations,
    )


def with_effective_size(fit: F, least: float = 0.0) -> F:
    """Count the rows by how long the residual remembers itself, and as no smaller a share than `least`."""
    count = float(fit.noise.counts.sum())
    values = fit.residual.values / fit.noise.level
    share = effective_share(values, count, least=1.0)
    # A model's own error comes back whenever the commands do, and says nothing new.
    longest = max(fit.residual.windows.records, key=len)
    if 0 < (lag := round(longest.period)) < 0.6 * len(longest):
        again = max(
            np.vdot(values[lag:], values[:-lag]) / np.vdot(values[lag:], values[lag:]).clip(1e-300), 0
        )
        share /= 1 + min(again, 1) * (min(len(longest) / lag, _MOST_REPEATS) - 1)
    least = max(least, min(1 / _ROWS_PER_VALUE, _ENOUGH_VALUES / max(count, 1)))
    return fit.rejudged(noise=fit.noise._replace(effective=max(share, least))).reweighted()


def fitted_on(fit: F, error: Shooting, iterations: int) -> F | None:
    """Return the fit on the windows of another residual, or None if its runs diverge there."""
    noise, error = fit.noise, error.started(fit.weights, fit.vector, fit.noise.emphasis)
    if error.shots is None:
        return None
    level = error.squares / error.counts.clip(1)
    level = np.sqrt(np.full_like(level, level.mean()) if noise.shared else level).clip(FLOOR)
    unfiltered_share = error.windows.prefilter.effective if error.windows.prefilter else 1.0
    noise = noise._replace(counts=error.counts, level=level, unfiltered=unfiltered_share)
    start = replace(fit, noise=noise, residual=error)
    settled = settle(start, iterations=affordable(start, iterations))
    return settled and with_effective_size(settled)
