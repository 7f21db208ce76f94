"""Angles that were declared as such, but are logged in degrees."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.regression import unexplained
from torchph.identification.diagnostics.signals import numbers

_TURN = 2 * np.pi
# Radians that wrap span one turn, so two are a sign.
_WIDE = 2 * _TURN
# Degrees stay within a turn of zero, apart from their noise.
_MOST_DEGREES = 370.0
# Radians never step by half a turn from row to row, except to wrap. Degrees do in over this share of rows.
_LEAPING = 0.1
# The motion repeats with each 2π if that leaves this share of what no such term would.
_PERIODIC = 0.9


def degrees_in_samples(samples: Samples, angles: Sequence[int]) -> Iterator[DataWarning]:
    x, table = numbers(samples.x), numbers(samples.x, samples.u)
    for i in angles:
        if _like_degrees(x[:, i]) and not _periodic(x[:, i], numbers(samples.dx), table):
            yield _warning(samples.names.states[i], x[:, i])


def degrees_in_logs(logs: Sequence[Trajectory], angles: Sequence[int]) -> Iterator[DataWarning]:
    """A rotor in radians also runs up large numbers, but seldom swings back and forth by several turns."""
    for i in angles:
        for log in logs:
            table = numbers(log.t[:, None], log.x, log.u)
            t, table = np.split(table[np.isfinite(table[:, 1 + i])], [1], 1)
            if len(angle := table[:, i]) < 3 or np.ptp(angle) < _WIDE:
                continue
            steps = abs(np.diff(angle))
            leaps = np.mean((steps > _TURN / 2) & (abs(steps - _TURN) > _TURN / 4)) > _LEAPING
            wraps = _like_degrees(angle) and steps.max() > 300
            swings = min(np.max(own - np.minimum.accumulate(own)) for own in (angle, -angle)) > _WIDE
            speed = np.gradient(angle, t[:, 0])
            rates = np.gradient(np.c_[table[:, : log.n_states], speed], t[:, 0], axis=0)
            if wraps or (
                (leaps or (swings and _like_degrees(angle)))
                and not _periodic(angle, rates, np.c_[table, speed])
            ):
                yield _warning(log.names.states[i], angle)
                break


def _like_degrees(angle: ndarray) -> bool:
    return bool(np.ptp(angle) > _WIDE and abs(angle).max() < _MOST_DEGREES)


def _periodic(angle: ndarray, rates: ndarray, table: ndarray) -> bool:
    waves = np.c_[table, np.cos(angle), np.sin(angle)]
    return any(unexplained(rate, waves) < _PERIODIC * unexplained(rate, table) - 1e-9 for rate in rates.T)


def _warning(name: str, angle: ndarray) -> DataWarning:
    return DataWarning(
        f"{name} is declared an angle and runs from {angle.min():.4g} to {angle.max():.4g}, so it seems to "
        "be in degrees. The model would repeat itself every 6.28 of them. Multiply the column by π/180, or "
        "do not declare it an angle.",
        "degrees",
    )
