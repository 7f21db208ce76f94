"""Readings that wrap around, as an encoder's angle or a counter does."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.data import Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.signals import reading_names, readings

_LEAST_ROWS = 30
# A wrap falls short of the whole range by at most so many of the signal's own steps, and this share.
_STEPS, _SHORTFALL = 3.0, 0.25
# Unwrapped, the signal must cover this many of its steps. A switch between two levels leaves only noise.
_MOTION = 10.0


def wrapped_readings(logs: Sequence[Trajectory], angles: Sequence[int]) -> Iterator[DataWarning]:
    """The states that were declared as `angles` may wrap."""
    tables = [readings(log) for log in logs]
    for i, name in enumerate(reading_names(logs[0])):
        periods = (_period(table[np.isfinite(table[:, i]), i]) for table in tables if i not in angles)
        if period := max(periods, default=0.0):
            yield DataWarning(
                f"{name} seems to wrap around: it leaps across its whole range of about {period:.3g}, and "
                "goes on as before. No model can follow such leaps. Unwrap the column, as numpy.unwrap does, "
                "or give it in radians as a state and declare it an angle (angles=, or --angle).",
                "wrapped",
            )


def _period(values: ndarray) -> float:
    """Return the range across which the values wrap, or 0 if they do not."""
    if len(values) < _LEAST_ROWS:
        return 0.0
    span, steps = float(np.ptp(values)), abs(np.diff(values))
    leaps = steps > span / 2
    if not leaps.any() or leaps.mean() > 0.5:
        return 0.0
    usual, shortfall = np.quantile(steps[~leaps], 0.95), span - steps[leaps].min()
    moves = np.ptp(np.unwrap(values, period=span)) > _MOTION * usual > 0
    return span if moves and shortfall < min(_STEPS * usual, _SHORTFALL * span) else 0.0
