"""Bad cells in an input. A command may jump or pulse as it likes, so the readings must bear witness."""

import numpy as np
from numpy import ndarray

from torchph.cleaning.outliers import error_value, spikes, wild
from torchph.cleaning.series import LEAST_READINGS, LONGEST_LAG, Series

# The past rows of the readings from which the next are predicted.
_ORDER = 3
# The evidence, in nats, by which the input must explain the readings better without the cells.
_EVIDENCE = 10.0


def unanswered(t: ndarray, u: ndarray, port: int, readings: ndarray) -> ndarray:
    """Return the rows in which an input stands out, and the rig did not feel it.

    Neither u (T, m) nor the readings (T, c) have a missing cell.
    """
    series = Series(t, u[:, port], u[:, :0])
    if len(series) < LEAST_READINGS + 2 * LONGEST_LAG:
        return series.rows[:0]
    for flags in (wild(series.values) | error_value(series) | spikes(series), wild(series.values)):
        if flags.any() and not flags.all():
            mended = u.copy()
            mended[:, port] = u[np.maximum.accumulate(np.where(flags, flags.argmin(), series.rows)), port]
            if _surprise(u, readings) - _surprise(mended, readings) > _EVIDENCE:
                return series.rows[flags]
    return series.rows[:0]


def _surprise(u: ndarray, readings: ndarray) -> float:
    """Return minus the log likelihood of the readings' linear prediction from their past and from u."""
    rows = np.arange(LONGEST_LAG, len(u))
    past = [readings[rows - lag] for lag in range(1, _ORDER + 1)]
    table = np.hstack([*past, *(u[rows - lag] for lag in range(LONGEST_LAG + 1))])
    table, target = table - table.mean(0), readings[rows] - readings[rows].mean(0)
    table /= abs(table).max(0).clip(1e-300)
    misses = target - table @ np.linalg.lstsq(table, target)[0]
    return len(rows) / 2 * float(np.log((misses**2).sum(0) + 1e-12 * (target**2).sum(0) + 1e-300).sum())
