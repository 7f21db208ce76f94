"""Readings that repeat although the signal moves: a slow sensor, a stuck one, and the end of a range."""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from torchph.cleaning.series import FEW_QUANTA, LEAST_READINGS, LONGEST_LAG, Series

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
# A run is no accident if the chance of one so long is below this.
_CHANCE = 1e-3
# This many readings on each side of a run show how the sensor behaves there.
_NEARBY = 8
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
    """Flag the repeats of a reading that later jumps to catch up, froze at speed, or lost its noise.

    A state comes to rest gradually, or at zero, or against a stop at the end of its range. A noisy sensor
    stays noisy when it does.
    """
    first, last, levels = series.starts, series.starts + series.lengths - 1, series.levels
    inside = (levels > levels.min()) & (levels < levels.max())
    inside &= levels != 0
    steps = np.pad(abs(np.diff(levels)), (1, 2))
    lost = steps[1:-1] > _LOST * np.ptp(levels)
    # A state that had not settled cannot leave a rest at speed, any more than it can reach one so.
    leaps_off = lost & (steps[1:-1] > _BRAKING * steps[2:]) & (steps[:-2] > 1.5 * series.quantum)
    # The first rows of a log may answer a command from before it.
    catches_up = (series.lengths >= _STUCK) & lost & series.abrupt(last, 1) & (last > LONGEST_LAG)
    froze = (series.lengths >= _FROZEN) & inside & (_at_speed(series) | (leaps_off & _unlikely(series)))
    stuck, swing = _lost_its_noise(series) & inside, np.ptp(series.u, axis=0)
    for k in np.flatnonzero(catches_up | froze):
        pushed = not swing.any() or (np.ptp(series.u[first[k] : last[k]], axis=0) > swing / 4).any()
        stuck[k] |= (froze[k] and pushed) or (catches_up[k] and not series.jumps_with_input(last[k] + 1))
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


def _unlikely(series: Series) -> ndarray:
    """Tell which runs are too long for chance, given how often readings repeat, both nearby and anywhere."""
    repeats = 1.0 * (series.lengths > 1)
    share = np.maximum(repeats.mean(), uniform_filter1d(repeats, 2 * _NEARBY + 1))
    return (series.lengths >= _STUCK) & (len(series) * share ** (series.lengths - 1.0) < _CHANCE)


def _lost_its_noise(series: Series) -> ndarray:
    """Tell which runs are too long for chance, amid readings that are noisy and on the move."""
    levels, long, rough = series.levels, _unlikely(series), np.diff(series.levels, 4)
    # Differences of white noise mostly change their sign at each row, and those of a smooth signal seldom.
    if not long.any() or len(levels) < LEAST_READINGS or np.mean(rough[1:] * rough[:-1] < 0) < 0.6:
        return np.zeros(len(levels), bool)
    quantum = np.diff(np.unique(levels)).min()
    for k in np.flatnonzero(long):
        beside = abs(np.r_[rough[max(k - _NEARBY - 3, 0) : max(k - 3, 0)], rough[k + 1 : k + 1 + _NEARBY]])
        near, next_to = (levels[max(k - rows, 0) : k + rows + 1] / np.ptp(levels) for rows in (_NEARBY, 1))
        moving = np.median(abs(near - levels[k] / np.ptp(levels))) > _LOST / 2 and np.ptp(next_to) > _LOST / 4
        # The median of a fourth difference is 5.6 deviations of the noise.
        long[k] = moving and np.median(beside) > 5.6 * quantum
    return long


def _at_speed(series: Series) -> ndarray:
    """Tell which runs begin with a step that is neither mere quantisation nor the end of a braking."""
    last, before = (abs(np.diff(series.levels, prepend=[np.nan] * 2))[own] for own in (np.s_[1:], np.s_[:-1]))
    return (last > FEW_QUANTA * series.quantum) & (last > _BRAKING * before)


def _held_with_an_input(series: Series) -> bool:
    values, u = series.values - series.values.mean(), series.u - series.u.mean(0)
    return bool((abs(values @ u) > _STATIC * np.linalg.norm(values) * np.linalg.norm(u, axis=0)).any())
