"""Readings that repeat although the signal moves: a slow sensor, a stuck one, and the end of a range."""

import numpy as np
from numpy import ndarray

from torchph.cleaning.series import FEW_QUANTA, LONGEST_LAG, Series

# A slow sensor shows in at least this many runs, and this share of all the runs.
_LEAST_RUNS, _LEAST_SHARE = 10, 0.1
# The share of the runs that must keep to a clock.
_ON_THE_CLOCK = 0.9
# A reading with this correlation to an input may simply be held with it.
_STATIC = 0.99
# The readings in a run that ends in a jump, and in one that does not, before the sensor counts as stuck.
_STUCK, _FROZEN = 4, 10
# The share of the range by which a stuck reading must have fallen behind.
_LOST = 0.02
# Under a constant force, the last step before rest is at most a third of the one before.
_BRAKING = 0.5
# The end of a range holds at least this many readings, and this many times those of the levels next to it.
_LEAST_CLIPPED, _PILE = 5, 3
# The approach to an end is watched in two bands, each this share of the range.
_BAND = 0.1


def slow_sensor(series: Series) -> ndarray:
    """Flag the repeats between the updates of a sensor that is read less often than the log is written.

    Quantisation repeats readings too, but neither between large steps nor on a clock.
    """
    lengths, none = series.lengths[1:-1], np.zeros(len(series), bool)
    repeats = lengths > 1
    if repeats.sum() < max(_LEAST_RUNS, _LEAST_SHARE * len(lengths)) or _held_with_an_input(series):
        return none
    age = np.arange(len(series)) - series.in_runs(series.starts)
    period = int(np.quantile(lengths, 1 - _ON_THE_CLOCK, method="lower"))
    if period > 1 and np.mean(lengths % period == 0) >= _ON_THE_CLOCK:
        return age % period > 0
    steps = abs(np.diff(series.levels))
    coarse = np.median(np.minimum(steps[:-1], steps[1:])[repeats]) > FEW_QUANTA * series.quantum
    # A rest or the end of a range comes back to one level, and lasts for any length of time.
    anywhere = len(np.unique(series.levels[1:-1][repeats])) > max(repeats.sum() / 10, _LEAST_RUNS / 2)
    brief = series.lengths <= 2 * np.median(lengths[repeats])
    unbraked = np.mean(_at_speed(series)[1:-1][repeats]) > 0.5
    return series.in_runs(brief) & (age > 0) if coarse and anywhere and unbraked else none


def stuck_sensor(series: Series) -> ndarray:
    """Flag the repeats of a reading that later jumps to catch up, or froze at speed as the input went on.

    A state comes to rest gradually, or at zero, or against a stop at the end of its range.
    """
    first, last, levels = series.starts, series.starts + series.lengths - 1, series.levels
    inside = (levels > levels.min()) & (levels < levels.max())
    lost = abs(np.diff(levels, append=levels[-1])) > _LOST * np.ptp(levels)
    # The first rows of a log may answer a command from before it.
    catches_up = (series.lengths >= _STUCK) & lost & series.abrupt(last, 1) & (last > LONGEST_LAG)
    froze = (series.lengths >= _FROZEN) & inside & (levels != 0) & _at_speed(series)
    stuck, swing = np.zeros(len(levels), bool), np.ptp(series.u, axis=0)
    for k in np.flatnonzero(catches_up | froze):
        pushed = (np.ptp(series.u[first[k] : last[k]], axis=0) > swing / 2).any()
        stuck[k] = (froze[k] and pushed) or (catches_up[k] and not series.jumps_with_input(last[k] + 1))
    flags = series.in_runs(stuck)
    flags[first] = False
    return flags


def clipped(series: Series) -> ndarray:
    """Flag readings that pile up at the greatest or the least value, which they reach without slowing down.

    Zero is left alone, since that is where a speed or a level rests.
    """
    values, flags = series.values, np.zeros(len(series), bool)
    band, (levels, counts) = _BAND * np.ptp(values), np.unique(values, return_counts=True)
    if band <= FEW_QUANTA * series.quantum:
        return flags
    for end, piles in ((levels[0], counts), (levels[-1], counts[::-1])):
        distance, entries = abs(values - end), series.starts[1:][series.levels[1:] == end]
        near, next_nearest = (((distance > k * band) & (distance <= (k + 1) * band)).sum() for k in (0, 1))
        piled = end != 0 and piles[0] >= max(_LEAST_CLIPPED, _PILE * piles[1:4].max(initial=0))
        # The readings of a state that settles crowd into the nearer band.
        if piled and len(entries) and 0 < near <= 2 * next_nearest + 2 and not _held_with_an_input(series):
            flags |= values == end
    return flags


def _at_speed(series: Series) -> ndarray:
    """Tell which runs begin with a step that is neither mere quantisation nor the end of a braking."""
    last, before = (abs(np.diff(series.levels, prepend=[np.nan] * 2))[own] for own in (np.s_[1:], np.s_[:-1]))
    return (last > FEW_QUANTA * series.quantum) & (last > _BRAKING * before)


def _held_with_an_input(series: Series) -> bool:
    values, u = series.values - series.values.mean(), series.u - series.u.mean(0)
    return bool((abs(values @ u) > _STATIC * np.linalg.norm(values) * np.linalg.norm(u, axis=0)).any())
