"""An error as white noise plus a part that lasts, which more rows do not average away."""

import numpy as np
from numpy import ndarray
from scipy.linalg import cholesky_banded, solve_banded

_LAGS = 50
_MOST_SHARE = 0.99


def memory_of(misses: ndarray, step: float, factor: int) -> tuple[float, float]:
    """Return the share of the misses' variance that lasts, and the time over which it fades.

    The misses (R,) are `step` apart, with NaN for no reading. Each is the mean of `factor` rows of the log,
    and the share is that of one such row.
    """
    seen, lags = np.isfinite(misses), np.arange(1, max(min(_LAGS, len(misses) // 4), 2))
    misses = np.where(seen, misses, 0.0)
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in lags])
    products = np.array([misses[lag:] @ misses[:-lag] for lag in lags]) * seen.sum()
    products /= max(misses @ misses, 1e-300)
    rows = np.geomspace(0.5, 100 * _LAGS, 40)
    curves = np.exp(-lags / rows[:, None])
    shares = (curves @ products / (curves**2 @ pairs).clip(1e-300)).clip(0, _MOST_SHARE)
    best = (shares * (2 * curves @ products - shares * (curves**2 @ pairs))).argmax()
    share = shares[best]
    return float(share / (share + factor * (1 - share))), float(rows[best] * step)


def whitened(misses: ndarray, t: ndarray, share: float, time: float) -> ndarray:
    """Return misses (..., T) at the times t, with such a memory, as independent values of their own size."""
    if not (len(t) and 0 < share < 1 and time > 0):
        return misses
    # Once the row before is taken out, each value is correlated with its neighbours only.
    kept, white = np.r_[0.0, np.exp(-np.diff(t) / time)], 1 - share
    bands = [share * (1 - kept**2) + white * (1 + kept**2), -white * np.roll(kept, -1)]
    news = (misses - kept * np.roll(misses, 1, -1)).reshape(-1, len(t)).T
    factor = cholesky_banded(bands, lower=True)
    return solve_banded((1, 0), factor, news, check_finite=False).T.reshape(misses.shape)


def discounted(misses: ndarray, patterns: ndarray) -> ndarray:
    """Return misses (..., T) as independent values, if they hold a random share of each pattern (m, T)."""
    _, sizes, directions = np.linalg.svd(patterns, full_matrices=False)
    return misses - (misses @ directions.T * (1 - (1 + sizes**2) ** -0.5)) @ directions
