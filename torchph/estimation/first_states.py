"""The most probable first state of a run, given a few rows and the states that are typical of the model."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

# A run may well start outside the states that were seen, so their spread is widened by this factor.
_WIDER = 1.5
_NUDGE = 1e-4
_SHARES = np.array([1.0, 0.4, 0.1, 0.02])

Misses = Callable[[ndarray], ndarray]


def state_prior(typical: ndarray, n_measured: int) -> ndarray:
    """Return W, such that ‖W (x − mean)‖² says how unusual the hidden states are, given the measured ones."""
    size, n = typical.std(0) + 1e-9 * abs(typical).max(0) + 1e-300, typical.shape[1]
    z = (typical - typical.mean(0)) / size
    whitening = np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z) + 1e-3 * np.eye(n)))
    return np.where(np.arange(n) < n_measured, 1e-6, 1 / _WIDER)[:, None] * whitening / size


def most_probable(
    misses: Misses,
    x: ndarray,
    mean: ndarray,
    prior: ndarray,
    size: ndarray,
    iterations: int,
) -> tuple[ndarray, ndarray]:
    """Return the states (W, n) near x that minimise ‖misses‖² + ‖prior (x − mean)‖², and those costs.

    `misses` takes states (W, B, n) to residuals (W, B, values), over the noise. `size` (n,) is the states'.
    """
    residuals, cost, runs = _with_prior(misses, mean, prior), np.full(len(x), np.inf), np.arange(len(x))
    for _ in range(iterations):
        here, slopes = _linearised(residuals, x, size)
        step = -(here[:, None] @ np.linalg.pinv(slopes, 1e-10)) * size
        costs = np.c_[(residuals(x[:, None] + _SHARES[:, None] * step) ** 2).sum(-1), (here**2).sum(-1)]
        best = costs.argmin(1)
        x, cost = x + np.append(_SHARES, 0)[best, None] * step[:, 0], costs[runs, best]
        if (costs[:, -1] - cost <= 1e-3 * cost + 1e-9).all():
            break
    return x, cost


def surprise(misses: Misses, x: ndarray, mean: ndarray, prior: ndarray, size: ndarray) -> float:
    """Return −2 log ∫ exp(−cost / 2) dx, up to a constant, by Laplace's method about the optimum x (1, n)."""
    (here,), (slopes,) = _linearised(_with_prior(misses, mean, prior), x, size)
    return float(here @ here + 2 * np.log(np.linalg.svd(slopes, compute_uv=False).clip(1e-9)).sum())


def _with_prior(misses: Misses, mean: ndarray, prior: ndarray) -> Misses:
    def residuals(states: ndarray) -> ndarray:
        whole = np.concatenate([misses(states), (states - mean) @ prior.T], -1)
        return np.nan_to_num(whole, nan=1e100).clip(-1e100, 1e100)

    return residuals


def _linearised(residuals: Misses, x: ndarray, size: ndarray) -> tuple[ndarray, ndarray]:
    around = residuals(x[:, None] + _NUDGE * size * np.eye(len(size) + 1, len(size), -1))
    return around[:, 0], (around[:, 1:] - around[:, :1]) / _NUDGE
