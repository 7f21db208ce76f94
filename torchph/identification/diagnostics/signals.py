"""Signals some rows earlier."""

import numpy as np
from numpy import ndarray


def earlier(table: ndarray, lag: int) -> ndarray:
    """Return the row `lag` rows before each, or NaN."""
    return np.vstack([np.full_like(table[:lag], np.nan), table[: max(len(table) - lag, 0)]])
