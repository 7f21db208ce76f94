"""How much of one signal some others explain, by least squares."""

from itertools import combinations_with_replacement

import numpy as np
from numpy import ndarray

# A regression is believed only with this many rows for each of its columns.
ROWS_PER_COLUMN = 5
# A diagnosis looks at about this many rows.
MOST_ROWS = 5000


def standardised(table: ndarray) -> ndarray:
    """Return the columns with a mean of 0 and a spread of 1. One that is constant becomes 0."""
    spread = table.std(0)
    return (table - table.mean(0)) / np.where(spread > 1e-12 * abs(table).max(0, initial=0), spread, np.inf)


def unexplained(target: ndarray, table: ndarray) -> float:
    """Return the RMS share of `target` (N,) that the columns (N, k) leave. Rows with NaN are skipped.

    It is 1 if there are too few rows to tell.
    """
    whole = np.flatnonzero(np.isfinite(target + table.sum(1)))
    rows, k = whole[:: 1 + len(whole) // MOST_ROWS], table.shape[1] + 1
    if len(rows) < ROWS_PER_COLUMN * k:
        return 1.0
    target, table = standardised(target[rows]), standardised(table[rows])
    misses = target - table @ np.linalg.lstsq(table, target)[0]
    return float(misses @ misses / (len(rows) - k)) ** 0.5 if target.any() else 1.0


def powers(table: ndarray, degree: int) -> ndarray:
    """Return the products of up to `degree` columns."""
    columns = range(table.shape[1])
    products = (own for k in range(degree) for own in combinations_with_replacement(columns, k + 1))
    return np.column_stack([table[:, :0], *(table[:, own].prod(1) for own in products)])
