"""Readings that lie off the signal: wild values, a logger's error value, and spikes."""

import numpy as np
from numpy import ndarray
from scipy.ndimage import median_filter

from torchph.cleaning.series import LEAST_READINGS, Series

# A wild value is this many times the range of the others away from them all, and at most this share is.
_WILD, _MOST_WILD = 10.0, 0.1
# A spike stands this many times the roughness off the signal, which is 17 deviations of a white noise.
_SPIKE = 6.0
# The median of this many readings passes over a burst of four, and follows a true jump.
_MEDIAN_OF = 9
# An error value comes at least this many times as often as the usual value does.
_FREQUENT = 3
# The edges of an error value at which the inputs are asked whether they explain it.
_EDGES_ASKED = 20


def wild(values: ndarray, gap: float = _WILD) -> ndarray:
    """Flag the few values that a wide gap parts from all the others. Their order does not matter."""
    ranked, few = np.sort(values), int(_MOST_WILD * len(values))
    if len(values) < LEAST_READINGS or ranked[few] == ranked[-1 - few]:
        return np.zeros(len(values), bool)

    def end(outward: ndarray, other_end: float) -> float:
        gaps = abs(np.diff(outward)) > gap * abs(outward[:-1] - other_end)
        return outward[gaps.argmax() if gaps.any() else -1]

    return (values < end(ranked[few::-1], ranked[-1 - few])) | (values > end(ranked[-1 - few :], ranked[few]))


def far_off(series: Series) -> ndarray:
    """Flag the wild readings, unless the input sent them there."""
    flags = wild(series.values)
    return flags & (not _driven(series, np.flatnonzero(flags[1:] & ~flags[:-1]) + 1))


def error_value(series: Series) -> ndarray:
    """Flag a frequent value that the readings mostly jump to and jump back from."""
    first, last = series.starts, series.starts + series.lengths - 1
    values, which = np.unique(series.levels, return_inverse=True)
    counts = np.bincount(which, series.lengths)
    edges = np.bincount(which, 1.0 * (first > 1) + (last < len(series) - 2))
    into, out = series.abrupt(first, -1), series.abrupt(last, 1)
    abrupt = np.bincount(which, 1.0 * into + out)
    flags = np.zeros(len(series), bool)
    for k in np.flatnonzero((counts >= _FREQUENT * np.median(counts)) & (abrupt > np.maximum(edges / 2, 1))):
        if not _driven(series, np.union1d(first[into & (which == k)], last[out & (which == k)] + 1)):
            flags |= series.values == values[k]
    return flags


def spikes(series: Series) -> ndarray:
    """Flag bursts of a few readings that leave the signal and come back to it.

    A reading must stand off the running median, which a true jump does not. It must also stand off the
    lines from both sides, which a sharp corner does not.
    """
    limit = _SPIKE * series.roughness
    away = series.values - median_filter(series.values, _MEDIAN_OF, mode="mirror")
    flags = abs(away) > limit
    suspects, sound = np.flatnonzero(flags), np.r_[-1, -1, np.flatnonzero(~flags), len(series), len(series)]
    after = np.searchsorted(sound, suspects)
    lines = (series.line(suspects, sound[after + a], sound[after + b]) for a, b in ((-1, -2), (0, 1)))
    left, right = (np.sign(away[suspects]) * (series.values[suspects] - line) for line in lines)
    # At an end of the log there is only one line, and a quick decay may look like a spike.
    height = np.where(np.isnan(left + right), np.fmin(left, right) / 2, np.minimum(left, right))
    flags[suspects] = [
        size > limit[at] and not series.follows_input(before + 1, size)
        for at, before, size in zip(suspects, sound[after - 1], height, strict=True)
    ]
    return flags


def _driven(series: Series, edges: ndarray) -> bool:
    asked = edges[:_EDGES_ASKED]
    return sum(map(series.jumps_with_input, asked)) > len(asked) / 2
