"""Readings that wrap around, as an encoder's angle or a counter does."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.outliers import wild
from torchph.cleaning.series import LEAST_READINGS

# Unwrapped, a signal must cover this many times its roughness. A switch between two levels leaves only noise.
_MOTION = 6.0
# The range must be this many times the roughness, or whole turns would be mistaken.
_ROOM = 7.0
# The range may be off by this many standard errors.
_DOUBT = 3.5
# This share of the leaps must span the whole range, within this many times the roughness.
_AGREEING, _CLOSE = 0.75, 1.5
# The size of a leap is fitted to this many readings on either side.
_BESIDE = 4
# Across a longer run of missing readings than this, the rate on its two sides says little.
_BRIDGED = 5


def wrap_period(columns: Sequence[tuple[ndarray, ndarray]], name: str) -> float:
    """Return the range across which one reading wraps, or 0. Each log gives its times and its column."""
    seen = [(t[np.isfinite(column)], column[np.isfinite(column)]) for t, column in columns]
    seen = [(t, values) for t, values in seen if len(values) >= LEAST_READINGS]
    if not seen:
        return 0.0
    # A logger's error value would hide the range.
    sound = [(t[~wild(values)], values[~wild(values)]) for t, values in seen]
    if not (period := _period(seen) or _period(sound)) and any(_blurred(values) for _, values in sound):
        raise ValueError(
            f"{name} seems to wrap around, but is too fast or too noisy for its range to be unwrapped. Log "
            "it faster, or with a counter of more digits."
        )
    return period


def unwrapped(t: ndarray, column: ndarray, period: float, name: str) -> ndarray:
    """Return the column (T,) without its leaps. Its first reading stays, and so do NaN and error values."""
    rows = np.flatnonzero(np.isfinite(column))
    values = column[rows]
    if len(rows) and np.ptp(values) > 1.5 * period and np.ptp(values[~wild(values)]) < 1.5 * period:
        rows = rows[~wild(values)]
    # A column that spans much more than the range has been unwrapped already.
    if len(rows) < 2 or np.ptp(column[rows]) > 1.5 * period:
        return column
    column = column.copy()
    column[rows] = _continued(t[rows], column[rows], period)
    speed = np.quantile(abs(np.diff(column[rows])) / np.diff(t[rows]), 0.75)
    lost = (np.diff(rows) > _BRIDGED * np.median(np.diff(rows))) & (speed * np.diff(t[rows]) > period)
    if lost.any():
        k = lost.argmax()
        raise ValueError(
            f"{name} wraps around every {period:.6g}, and has no reading in rows {rows[k] + 1} to "
            f"{rows[k + 1] - 1} (counting from 0), where it may have wrapped unseen. Give the rows before "
            "and after as two logs, or unwrap the column."
        )
    return column


def on_one_branch(columns: Sequence[ndarray], period: float) -> list[ndarray]:
    """Move each log's unwrapped column by whole periods, since a law may depend on the value itself.

    The first goes next to zero, where a counter starts and a signed value changes sign. The rest follow it.
    """
    moved, centre = [], None
    for column in columns:
        values = column[np.isfinite(column)]
        if len(values):
            anchor = np.median(values) if np.ptp(values[~wild(values)]) < period else values[0]
            turns = period * np.round((anchor - (centre or 0.0)) / period)
            column, centre = column - turns, anchor - turns if centre is None else centre
        moved.append(column)
    return moved


def _period(seen: Sequence[tuple[ndarray, ndarray]]) -> float:
    span = float(np.ptp(np.concatenate([values for _, values in seen])))
    if not any((abs(np.diff(values)) > span / 2).any() for _, values in seen):
        return 0.0
    jumps, calm, motion = [], [], 0.0
    for t, values in seen:
        whole = _continued(t, values, span)
        turns = np.round((whole - values) / span)
        jumps.append(_jumps(t, values, turns))
        calm.append(abs(np.diff(whole, 2)))
        motion = max(motion, np.ptp(whole))
    leaps, levels = np.concatenate(jumps), np.unique(np.concatenate([values for _, values in seen]))
    quantum, bends = float(np.diff(levels).min()), np.concatenate(calm)
    roughness = max(float(np.quantile(bends, 0.9)), quantum)
    if not len(leaps) or motion < _MOTION * roughness or span < _ROOM * roughness:
        return 0.0
    period = float(np.median(leaps))
    agreeing = leaps[abs(leaps - period) < _CLOSE * roughness]
    # The readings lie inside the range, and miss its ends by less than a step.
    if len(agreeing) < _AGREEING * len(leaps) or not span - _CLOSE * roughness < period < 2 * span:
        return 0.0
    period = float(agreeing.mean())
    error = max(agreeing.std(), roughness / 2) / len(agreeing) ** 0.5
    # They miss each end by about their spacing there, which often gives the range more exactly. That fails
    # only if noise was added after the wrap, and then they thin out towards the ends.
    depths = np.minimum([4, 24], len(levels) // 2)
    spacing, inner = (levels[depths] - levels[0] + levels[-1] - levels[-1 - depths]) / (2 * depths)
    error = np.hypot(error, (spacing < 1.8 * inner) * roughness / 4)
    if abs(span + 2 * spacing - period) < _DOUBT * np.hypot(error, 2 * spacing):
        share = error**2 / (error**2 + 4 * spacing**2)
        period, error = period + share * (span + 2 * spacing - quantum - period), error * (1 - share) ** 0.5
    return _rounded(period, _DOUBT * error)


def _blurred(values: ndarray) -> bool:
    """Whether the values fill their range evenly, and their many sharp bends are mostly as large as it."""
    span, bends = np.ptp(values), np.diff(values, 2)
    sharp, middle = bends[abs(bends) > span / 2], np.mean(abs(values - values.min() - span / 2) < span / 4)
    if len(sharp) < max(len(values) / 10, LEAST_READINGS) or not 0.38 < middle < 0.62:
        return False
    return bool(np.cos(2 * np.pi * sharp / span).mean() > 0.2 + 3 / len(sharp) ** 0.5)


def _continued(t: ndarray, values: ndarray, period: float) -> ndarray:
    """Add the whole periods that make the steps smallest, or else most like the steps beside them."""
    spans, steps = np.diff(t), np.diff(values)
    turns = -np.round(steps / period)
    plain = spans < 1.5 * np.median(spans)
    nearest = (steps + period * turns)[plain]
    # A signal that moves by over half its range in a row still changes its speed gradually.
    gradual = np.unwrap(nearest, period=period)
    gradual -= period * np.round(gradual[0] / period)
    if abs(np.diff(gradual, 2)).sum() < 0.9 * abs(np.diff(nearest, 2)).sum():
        turns[plain] += np.round((gradual - nearest) / period)
    rates = np.interp(t[:-1], t[:-1][plain], ((steps + period * turns) / spans)[plain])
    turns = np.where(plain, turns, np.round((rates * spans - steps) / period))
    return values + period * np.r_[0, turns.cumsum()]


def _jumps(t: ndarray, values: ndarray, turns: ndarray) -> ndarray:
    """Return the size of each leap, from a cubic through the readings around it."""
    leaps = np.flatnonzero(np.diff(turns))
    rows = (leaps[:, None] + 1 - _BESIDE).clip(0, len(t) - 2 * _BESIDE) + np.arange(2 * _BESIDE)
    times = (t[rows] - t[leaps, None]) / np.ptp(t[rows], axis=1, keepdims=True)
    own = turns[leaps, None] - turns[rows]
    design = np.concatenate([own[..., None], times[..., None] ** np.arange(4)], -1)
    return (np.linalg.pinv(design)[:, 0] * values[rows]).sum(1)


def _rounded(period: float, doubt: float) -> float:
    """Return the nearest usual range, if one is within the doubt: a turn, 2ᵏ or a round number."""
    usual = 2 * np.pi, 360.0, 2.0 ** round(np.log2(period)), float(f"{period:.1g}")
    nearest = min(usual, key=lambda own: abs(own - period))
    return nearest if abs(nearest - period) <= doubt else period
