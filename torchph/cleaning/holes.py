"""Commands that a log lacks, in empty cells or in lost rows: a guess at each, and how wrong that may be."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from scipy.interpolate import Akima1DInterpolator

from torchph.cleaning.missing import gap_length

# A clock is even if this share of its steps lie within this distance of a whole number of usual steps.
_EVEN_SHARE, _EVEN_DISTANCE = 0.9, 0.2
# A guess is tried out on about this many rows.
_TRIAL_ROWS = 5000


def ticks(t: ndarray) -> ndarray:
    """Return each row's number on an even clock, which skips those of lost rows. An uneven one skips none."""
    if len(t) < 3:
        return np.arange(len(t))
    steps = np.diff(t) / np.median(np.diff(t))
    whole = steps.round().clip(1)
    on_time = abs(steps - whole) < _EVEN_DISTANCE
    return np.r_[0, np.where(on_time & (on_time.mean() >= _EVEN_SHARE), whole, 1).cumsum()].astype(int)


def held_between_updates(t: ndarray, u: ndarray) -> ndarray:
    """Return u (T, m) with each column filled in that is logged less often than the rows, or on change."""
    u = u.copy()
    for column in u.T:
        known = np.flatnonzero(np.isfinite(column))
        if len(known) > 1 and np.median(np.diff(known)) > 1:
            last = known[np.searchsorted(known, np.arange(known[0], len(t)), "right") - 1]
            recent = t[known[0] :] - t[last] <= gap_length(torch.from_numpy(t[known]))
            column[known[0] :] = np.where(recent, column[last], np.nan)
    return u


def guessed(t: ndarray, column: ndarray) -> ndarray:
    """Return a command (T,) with its holes filled in. Its first and last cells are known."""
    missing = np.isnan(column)
    if not missing.any():
        return column
    times, values, column = t[~missing], column[~missing], column.copy()
    after = np.searchsorted(times, t[missing])
    line = np.interp(t[missing], times, values)
    curve = Akima1DInterpolator(times, values)(t[missing]) if len(times) > 2 else line
    column[missing] = np.where(values[after] == values[after - 1], line, curve)
    return column


def holes(t: ndarray, column: ndarray) -> Iterator[tuple[slice, float]]:
    """Yield the rows of each hole in a command, and the likely error of the guess, summed over them.

    One part of it is what such guesses miss elsewhere in the command, as they do a pulse or a rough signal.
    The other is a step inside the hole, which may have come at any of its rows.
    """
    edges = np.flatnonzero(np.diff(np.isnan(column))).reshape(-1, 2) + 1
    if not len(edges):
        return
    known = np.flatnonzero(np.isfinite(column))
    slopes = np.pad(np.diff(column[known]) / np.diff(t[known]), 2)
    usual = {rows: _usual_error(t, column, rows) for rows in np.unique(np.diff(edges))}
    for start, stop in edges:
        k = np.searchsorted(known, start) + 1
        low, high = np.sort(slopes[[k - 2, k - 1, k + 1, k + 2]])[1:3]
        step = (slopes[k] - np.clip(slopes[k], low, high)) * (t[stop] - t[start - 1])
        yield slice(start, stop), float(np.hypot(usual[stop - start], step * (stop - start) / 2))


def _usual_error(t: ndarray, column: ndarray, length: int) -> float:
    """Return the RMS summed error of guesses at so many known rows, where the two sides differ least."""
    rows = np.flatnonzero(np.isfinite(column))[:_TRIAL_ROWS]
    t, column, errors, sides = t[rows], column[rows], [], []
    for first in range(1, min(length + 4, len(rows) - length)):
        hidden = np.arange(first, len(rows) - length, length + 3)[:, None] + np.arange(length)
        trial = column.copy()
        trial[hidden] = np.nan
        errors += list(abs(guessed(t, trial) - column)[hidden].sum(1))
        sides += list(abs(column[hidden[:, -1] + 1] - column[hidden[:, 0] - 1]))
    return float(np.sqrt(np.mean(np.square(errors)[sides <= np.median(sides)]))) if errors else 0.0
