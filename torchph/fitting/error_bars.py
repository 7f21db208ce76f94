"""The covariance of fitted weights when the residual is not white, and the constants that it leaves open."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

from torchph.fitting.evidence import Fit, inverse_root

# The longest autoregression that describes a residual, in rows.
_LAGS = 40
# If each constant alone has an information of 1, a mix with less than this is lost in numerical error.
_UNSEEN = 1e-7
# Weighing the readings by this much more leaves the first states wholly free.
_FREE = 1e3


class ErrorBars(NamedTuple):
    """A root (P, r) of the vector's covariance, and which of its entries (P,) trade freely against others.

    The root is that with those trades held, which changes nothing for the entries that take no part in them.
    """

    root: ndarray
    inseparable: ndarray


def error_bars(fit: Fit, constant: ndarray) -> ErrorBars:
    """Return the sandwich estimate. The prior of an entry that is `constant` is a guess, and is left out."""
    information, scatter = _information_and_scatter(fit)
    prior = np.diag(fit.prior * ~constant)
    matrix = information + prior
    held, inseparable = _trades(matrix, constant)
    inverse = inverse_root(matrix + held.T @ held)
    values, vectors = np.linalg.eigh(inverse.T @ (scatter + prior) @ inverse)
    return ErrorBars(inverse @ vectors * np.sqrt(values.clip(0)), inseparable)


def _information_and_scatter(fit: Fit) -> tuple[ndarray, ndarray]:
    """Return JᵀWJ, and the covariance of JᵀWr if each channel of r is the autoregression that fits it."""
    error, emphasis = fit.residual, fit.noise.emphasis
    seen, news = error.windows.seen, error.values
    filters = [_autoregression(own[rows]) for own, rows in zip(news.T, seen.T, strict=True)]
    for c, own in enumerate(filters):
        news[seen[:, c], c] = lfilter(own, [1.0], news[seen[:, c], c])
    news *= emphasis**2 / np.sqrt((fit.noise.counts - fit.spent).clip(1))
    values, vectors = np.linalg.eigh(news.T @ news)
    mixing, size = (vectors * np.sqrt(values.clip(0))).T, len(fit.vector)
    information, scatter = np.zeros((2, size, size))
    for k, batch in enumerate(error.windows.batches):
        columns = error.linearised(k, fit.vector, _FREE * emphasis).columns[..., :-1]
        weighted = (columns * emphasis[:, None]).reshape(-1, size)
        information += weighted.T @ weighted
        for c, (own, rows) in enumerate(zip(filters, seen[batch.rows].T, strict=True)):
            if len(own) > 1 and rows.any():
                columns[rows, c] = lfilter([1.0], own, columns[rows, c][::-1], axis=0)[::-1]
        mixed = (mixing @ columns).reshape(-1, size)
        scatter += mixed.T @ mixed
    return information, scatter


def _autoregression(values: ndarray) -> ndarray:
    """Return the coefficients (1, a₁, ...) that whiten the values, by Burg's method and the AIC."""
    forward, backward, own = values[1:], values[:-1], np.ones(1)
    best, lead = own, 0.0
    for _ in range(min(_LAGS, len(values) // 10)):
        reflection = -2 * forward @ backward / max(forward @ forward + backward @ backward, 1e-300)
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
        own = np.append(own, 0) + reflection * np.append(own, 0)[::-1]
        lead += len(values) * np.log(max(1 - reflection**2, 1e-300)) + 2
        if lead < 0:
            best, lead = own, 0.0
    return best


def _trades(matrix: ndarray, constant: ndarray) -> tuple[ndarray, ndarray]:
    """Return rows that hold the mixes of constants which the data does not show, and who is in those."""
    size, rest = np.sqrt(matrix.diagonal()[constant]).clip(1e-150), ~constant
    shared = matrix[constant][:, rest] @ inverse_root(matrix[rest][:, rest])
    values, mixes = np.linalg.eigh((matrix[constant][:, constant] - shared @ shared.T) / size / size[:, None])
    unseen = values < _UNSEEN
    held, inseparable = np.zeros((unseen.sum(), len(matrix))), constant.copy()
    held[:, constant] = 1e2 * mixes[:, unseen].T * size.clip(1e-6)
    variance = mixes[:, ~unseen] ** 2 @ (1 / values[~unseen])
    inseparable[constant] = (mixes[:, unseen] ** 2).sum(1) > 3 * _UNSEEN * variance
    return held, inseparable
