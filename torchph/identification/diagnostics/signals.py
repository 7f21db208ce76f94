"""A log's signals as plain numbers, and their names in a sentence."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.data import Trajectory


def numbers(*tables: Tensor | None) -> ndarray:
    """Return the tables side by side, in float64."""
    return np.hstack([table.detach().cpu().double().numpy() for table in tables if table is not None])


def readings(log: Trajectory) -> ndarray:
    return numbers(log.x, log.y, log.z)


def reading_names(log: Trajectory) -> list[str]:
    return [*log.names.states, *(() if log.y is None else log.names.outputs), *log.names.sensors]


def earlier(table: ndarray, lag: int) -> ndarray:
    """Return the row `lag` rows before each, or NaN."""
    return np.vstack([np.full_like(table[:lag], np.nan), table[: max(len(table) - lag, 0)]])


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
