"""A log on an even grid, in units of rows and of standard deviations."""

import copy
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.missing import filled
from torchph.cleaning.records import Record, mean_and_spread, stacked, usual_step
from torchph.fitting.prefilter import Prefilter, Whitener
from torchph.identification.decimation import NODES, ORTHONORMAL, WEIGHTS, projected

_POWERS = np.arange(4)
_UNITS = ("step", "mean", "spread", "command_mean", "command_spread")
# No longer dead time than this many rows is looked for, nor one above this share of the log.
_LONGEST_DELAY, _LONGEST_SHARE = 200, 0.15


class Arrived(NamedTuple):
    """The delayed commands, and then a constant 1, as `run_blocks` takes them."""

    pieces: ndarray
    terms: ndarray
    values: ndarray
    slopes: ndarray


class Grid:
    """`z` holds each record's readings (T, c) at the `times`. `reach` is the longest delay, in rows."""

    def __init__(
        self, records: Sequence[Record], longest_delay: float = 0.0, like: "Grid | None" = None
    ) -> None:
        self.records, self.step = records, usual_step(records)
        self.mean, self.spread = mean_and_spread(stacked(records))
        self.command_mean, self.command_spread = mean_and_spread(np.concatenate([r.u for r in records]))
        if like is not None:
            vars(self).update({name: vars(like)[name] for name in _UNITS})
        self.times, self.z = zip(*map(self._evened, records), strict=True)
        self.c, self.m, self.longest = len(self.mean), len(self.command_mean), max(map(len, self.z))
        self.holes = [np.isnan(z.T) if np.isnan(z).any() else None for z in self.z]
        self.readings = sum(int(np.isfinite(z).sum()) for z in self.z)
        self.reach = max(
            min(_LONGEST_DELAY, int(_LONGEST_SHARE * self.longest)), int(longest_delay / self.step) + 1
        )
        self.prefilter: Prefilter | None = None
        self._filters: list[list[Whitener]] = []
        self._pieces = cache(self._projected)

    def arrived(self, k: int, hold: str, delay: ndarray) -> Arrived:
        """Return record k's commands under delays (m,), in rows."""
        pieces, rows = self._pieces(k, hold), len(self.z[k])
        result, (values, slopes) = np.zeros((self.m + 1, 4, rows)), np.zeros((2, self.m + 1, rows))
        result[-1, 0] = values[-1] = 1.0
        for j, late in enumerate(delay):
            first, share = self.reach + 1 - int(late), late % 1
            before, own = pieces[j, :, first - 1 : first - 1 + rows], pieces[j, :, first : first + rows]
            if share:
                result[j] = _moved(0, share, 1 - share).T @ before + _moved(share, 1, -share).T @ own
                values[j] = (1 - share) ** _POWERS @ before
                slopes[j] = _POWERS[1:] * (1 - share) ** _POWERS[:-1] @ before[1:]
            else:
                result[j], values[j], slopes[j] = own, own[0], own[1]
        return Arrived(result, np.array([4] * self.m + [1]), values, slopes)

    def tables(self, hold: str, delay: ndarray) -> list[ndarray]:
        """Return each record's readings, with their holes joined, and its mean commands after each row."""
        tables = []
        for k, z in enumerate(self.z):
            joined = filled(torch.arange(float(len(z))), torch.from_numpy(z), "linear").nan_to_num().numpy()
            tables.append(np.c_[joined, (1 / (1 + _POWERS) @ self.arrived(k, hold, delay).pieces[:-1]).T])
        return tables

    def reading(self, z: Sequence[ndarray]) -> "Grid":
        """Return the grid with other readings."""
        other = copy.copy(self)
        other.z, other.holes, other.readings = tuple(z), [None] * len(z), sum(own.size for own in z)
        return other.filtered(self.prefilter)

    def of(self, records: Sequence[Record]) -> "Grid":
        """Return a grid of other records, in the same units."""
        return Grid(records, self.reach * self.step, self).filtered(self.prefilter)

    def filtered(self, prefilter: Prefilter | None) -> "Grid":
        """Return the grid with errors judged after a prefilter."""
        other = copy.copy(self)
        other.prefilter = prefilter
        if prefilter is not None:
            other._filters = [
                prefilter.on(t, np.isfinite(z), 0 * t) for t, z in zip(self.times, self.z, strict=True)
            ]
        return other

    @property
    def drifting(self) -> ndarray:
        """Marks the readings (c,) whose steady drift is no error."""
        return self.prefilter.slopes != 0 if self.prefilter else np.zeros(self.c, bool)

    def whiten(self, k: int, values: ndarray) -> None:
        """Apply any prefilter to values (..., c, T) of record k, in place."""
        for channel, whiten in enumerate(self._filters[k] if self.prefilter else ()):
            values[..., channel, :] = whiten(values[..., channel, :].T).T

    def _evened(self, record: Record) -> tuple[ndarray, ndarray]:
        z, t = (record.measured - self.mean) / self.spread, record.t
        if abs(np.diff(t) / self.step - 1).max() < 0.02:
            return t, z
        times = np.arange(t[0], t[-1] + self.step / 100, self.step)
        even = np.full((len(times), z.shape[1]), np.nan)
        for i, column in enumerate(z.T):
            if (seen := np.isfinite(column)).any():
                # A reading is made up only between two that are close.
                gaps = np.diff(t[seen], prepend=-np.inf, append=np.inf)[np.searchsorted(t[seen], times)]
                even[:, i] = np.where(gaps < 5 * self.step, np.interp(times, t[seen], column[seen]), np.nan)
        return times, even

    def _projected(self, k: int, hold: str) -> ndarray:
        times = self.times[k]
        edges = np.r_[times[0] - self.step * np.arange(self.reach + 1, 0, -1), times, times[-1] + self.step]
        pieces = projected(self.records[k].command(hold), edges) - np.eye(4, 1) * self.command_mean
        return (pieces / self.command_spread).T.copy()


def _moved(start: float, stop: float, shift: float) -> ndarray:
    """Return the matrix from a cubic p to the cubic nearest to: p(θ + shift) on [start, stop], and else 0."""
    theta = start + (stop - start) * NODES
    moments = (theta + shift) ** _POWERS[:, None] * (WEIGHTS * (stop - start)) @ theta[:, None] ** _POWERS
    return moments @ ORTHONORMAL.T @ ORTHONORMAL
