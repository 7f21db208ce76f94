"""One column of a log, and the yardsticks that its readings are judged by."""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.ndimage import percentile_filter
from torch import Tensor

# Fewer readings than this do not show what is usual for them.
LEAST_READINGS = 20
# Quantisation and a little noise make steps of up to this many quanta.
FEW_QUANTA = 3.0
# A reading may answer its input this many rows late.
LONGEST_LAG = 10
# Roughness is the upper quartile, which a few faults do not move, over a stretch of this many readings.
_QUARTILE, _NEARBY = 75, 31
# A departure below this share of the signal's range does a fit no harm.
_HARMLESS = 0.002
# An edge is abrupt if it misses the line of the readings beside it by this many times the roughness.
_ABRUPT = 3.0
# How many input steps of a like size are asked, on each side, and how much of a jump they must repeat.
_PEERS, _ECHO = 12, 0.25
# The share of them that must do so. A sensor that saturates hides the steps in one direction.
_ECHOING = 0.3


def numbers(*tables: Tensor | None) -> ndarray:
    """Return a copy of the tables side by side, in float64."""
    return np.hstack([table.detach().cpu().double().numpy() for table in tables if table is not None])


class Series:
    """The readings `values` at the times `t`, which are the `rows` of a column (T,) that hold one.

    `u` (T, m) are the log's inputs, with no cell missing. A run is a stretch of equal readings.
    """

    def __init__(self, t: ndarray, column: ndarray, u: ndarray) -> None:
        self.rows = np.flatnonzero(np.isfinite(column))
        self.t, self.values, self.u = t[self.rows], column[self.rows], u[self.rows]

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> ndarray:
        return np.flatnonzero(np.diff(self.values, prepend=np.nan) != 0)

    @cached_property
    def lengths(self) -> ndarray:
        return np.diff(self.starts, append=len(self))

    @cached_property
    def levels(self) -> ndarray:
        return self.values[self.starts]

    @cached_property
    def quantum(self) -> float:
        """The converter's step. For readings that have none, it is a small share of the usual step."""
        steps = abs(np.diff(self.levels))
        return float(np.quantile(steps, 0.05, method="lower")) if len(steps) else 0.0

    @cached_property
    def bends(self) -> ndarray:
        """The size of the second difference at each reading."""
        return np.pad(abs(np.diff(self.values, 2)), 1, "edge")

    @cached_property
    def roughness(self) -> ndarray:
        """By how much a sound reading may miss the line through the two before it."""
        harmless = _HARMLESS * np.ptp(np.percentile(self.values, [5, 95]))
        least = max(float(np.percentile(self.bends, _QUARTILE)), self.quantum, harmless)
        return np.maximum(percentile_filter(self.bends, _QUARTILE, _NEARBY), least)

    def line(self, at: ndarray, near: ndarray, far: ndarray) -> ndarray:
        """Return the lines through the readings `far` and `near`, at `at`. NaN is for one off the log."""
        valid = (np.minimum(near, far) >= 0) & (np.maximum(near, far) < len(self))
        near, far, t, v = np.where(valid, near, 0), np.where(valid, far, 1), self.t, self.values
        return np.where(valid, v[near] + (v[near] - v[far]) * (t[at] - t[near]) / (t[near] - t[far]), np.nan)

    def abrupt(self, at: ndarray, side: int) -> ndarray:
        """Tell which readings break away from those before them (`side` −1) or after them (+1).

        A motion that merely stops or starts does not: its reading lies between its neighbour and their line.
        """
        line, beside = (
            self.line(at, at + side, at + 2 * side),
            self.values[(at + side).clip(0, len(self) - 1)],
        )
        beyond = abs(self.values[at] - (line + beside) / 2) - abs(line - beside) / 2
        return beyond > _ABRUPT * self.roughness[at]

    def follows_input(self, at: int, size: float) -> bool:
        """Tell whether a jump of this size into a reading is what such a step of an input usually brings."""
        for steps, order, ranked in self._input_steps:
            for lag in range(min(LONGEST_LAG, at) + 1):
                if step := steps[at - lag]:
                    rank = int(np.searchsorted(ranked, step))
                    peers = order[max(rank - _PEERS, 0) : rank + _PEERS]
                    answers = (peers[steps[peers] > step / 2] + lag).clip(max=len(self) - 1)
                    jumps = np.minimum(
                        abs(self.values[answers] - self.values[answers - 1]), self.bends[answers - 1]
                    )
                    if np.mean(jumps > _ECHO * size) > _ECHOING:
                        return True
        return False

    def jumps_with_input(self, at: int) -> bool:
        return self.follows_input(at, abs(self.values[at] - self.values[at - 1]))

    def in_runs(self, chosen: ndarray) -> ndarray:
        """Spread one flag for each run over its readings."""
        return np.repeat(chosen, self.lengths)

    @cached_property
    def _input_steps(self) -> list[tuple[ndarray, ndarray, ndarray]]:
        steps = abs(np.diff(self.u, axis=0, prepend=self.u[:1])).T
        return [(own, own.argsort(kind="stable"), np.sort(own)) for own in steps]
