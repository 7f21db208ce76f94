"""A model of a residual: a steady drift, and an autoregression as the filter that whitens the rest.

Least squares on the filtered residual is the prediction-error fit of a model with that disturbance. Drift
then no longer bends the dynamics, and neither does feedback, which makes the commands answer the disturbance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import toeplitz
from scipy.sparse import csr_array

from torchph.fitting.correlation import effective_share

# The order of the autoregression, and the rows that each of its coefficients needs.
_ORDER, _ROWS_PER_LAG = 8, 10
# White noise with this share of the residual's variance is added. Much of a slow error is the model's own,
# and a free run must get that right too, so it never stops counting altogether.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Prefilter:
    """Row k of `taps` (c, p + 1, p + 1) whitens a value from itself and the k before it.

    The channels' innovations come out equally large, and their geometric mean is as it was. So the likelihood
    of a filtered residual compares with that of any other. `effective` is that of the residual before it.
    `slopes` (c,) are those of the drift, which is zero at the time `middle`.
    """

    taps: ndarray
    effective: float
    slopes: ndarray
    middle: float

    @classmethod
    def of(cls, residual: ndarray, t: ndarray, drifting: ndarray | bool = False) -> "Prefilter | None":
        """Return the filter for a residual (R, c) with NaN for no reading, or None if it is white.

        The channels that are `drifting` (c,) lose their straight line first.
        """
        counts, since = np.isfinite(residual).sum(0), (t - t.mean())[:, None]
        slopes = drifting * slopes_of(residual, t)
        residual, order = residual - slopes * since, min(_ORDER, int(counts.max()) // _ROWS_PER_LAG)
        factors = np.linalg.cholesky([_covariance(own[np.isfinite(own)], order) for own in residual.T])
        # Schwarz's criterion.
        if (
            not 2 * counts @ np.log(factors[:, 0, 0] / factors[:, -1, -1])
            > order * np.log(counts.clip(2)).sum()
        ):
            if not slopes.any():
                return None
            factors = np.ones((len(counts), 1, 1))
        rows, lags = np.indices(factors.shape[1:])
        taps = np.linalg.inv(factors)[:, rows, rows - lags] * (lags <= rows)
        taps *= np.exp(np.average(np.log(factors[:, -1, -1]), weights=counts))
        effective = effective_share(np.nan_to_num(residual), counts.sum(), least=1.0)
        return cls(taps, effective, slopes, float(t.mean()))

    @classmethod
    def of_drift(cls, t: ndarray, channels: int) -> "Prefilter":
        """Return the filter that only takes out a steady drift."""
        return cls(np.ones((channels, 1, 1)), 1.0, np.ones(channels), float(t.mean()))

    def trend(self, t: ndarray) -> ndarray:
        return self.slopes * (t - self.middle)[:, None]

    def on(self, t: ndarray, seen: ndarray, window: ndarray) -> list["Whitener"]:
        """Return each channel's filter of the rows that are `seen` (T, c).

        It starts afresh in each `window` (T,), and after a long hole.
        """
        order, found = self.taps.shape[1] - 1, []
        for taps, read, slope in zip(self.taps, seen.T, self.slopes, strict=True):
            number, gaps = np.arange(len(rows := np.flatnonzero(read))), np.diff(rows, prepend=-1)
            fresh = (np.diff(window[rows], prepend=-1) > 0) | (gaps > order * gaps.min(initial=len(read)))
            depth = np.minimum(number - np.maximum.accumulate(number * fresh), order)
            columns = rows[(number[:, None] - np.arange(order + 1)).clip(0)]
            ends = np.r_[0, np.cumsum(read)] * (order + 1)
            matrix = csr_array((taps[depth].ravel(), columns.ravel(), ends), (len(read),) * 2)
            line = matrix @ (t - self.middle)
            found.append(Whitener(matrix, line / np.linalg.norm(line) if slope and line.any() else None))
        return found


class Whitener(NamedTuple):
    """A filter (T, T), after which any multiple of the `line` is taken out. So a drift is fitted too."""

    matrix: csr_array
    line: ndarray | None

    def __call__(self, values: ndarray, *, backward: bool = False) -> ndarray:
        """Apply it, or its transpose, to values (T, ...)."""
        return self.matrix.T @ self._level(values) if backward else self._level(self.matrix @ values)

    def _level(self, values: ndarray) -> ndarray:
        return values if self.line is None else values - np.multiply.outer(self.line, self.line @ values)


def slopes_of(residual: ndarray, t: ndarray) -> ndarray:
    """Return the slope of each channel's best line through zero at the middle of the times."""
    since = np.isfinite(residual) * (t - t.mean())[:, None]
    return np.nansum(residual * since, 0) / (since**2).sum(0).clip(1e-300)


def _covariance(series: ndarray, order: int) -> ndarray:
    # Without a taper, the ends of a slow error would count as two jumps.
    series = series * np.hanning(len(series) + 2)[1:-1] ** 0.5
    products = np.array([series[lag:] @ series[: max(len(series) - lag, 0)] for lag in range(order + 1)])
    products *= 2 / (len(series) + 1)
    return toeplitz(products) + (_FLOOR * products[0] + 1e-20) * np.eye(order + 1)
