"""Signals some rows earlier, and their names in a sentence."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray


def earlier(table: ndarray, lag: int) -> ndarray:
    """Return the row `lag` rows before each, or NaN."""
    return np.vstack([np.full_like(table[:lag], np.nan), table[: max(len(table) - lag, 0)]])


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
