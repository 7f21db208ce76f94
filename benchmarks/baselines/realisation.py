"""First guesses at a linear model's A and C, each by way of an observability matrix."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.simulated.family import Array


def subspace(u: Array, z: Array, horizon: int) -> Array:
    """Return the observability matrix by PO-MOESP, with its strongest directions first."""
    inputs, readings = _windows(u, 2 * horizon), _windows(z, 2 * horizon)
    m, k = horizon * u.shape[1], horizon * z.shape[1]
    stacked = np.hstack([np.ones((len(inputs), 1)), inputs[:, m:], inputs[:, :m], readings])
    lower = np.linalg.qr(stacked, mode="r").T
    return np.linalg.svd(lower[-k:, 1 + m : 1 + 2 * m + k], full_matrices=False)[0]


def arx(u: Array, z: Array, horizon: int) -> Array:
    """Return the same from the impulse response of a long ARX model, which feedback does not bias."""
    m, k, length = u.shape[1], z.shape[1], 3 * horizon
    past = np.hstack([_windows(z[:-1], horizon), _windows(u, horizon + 1), np.ones((len(z) - horizon, 1))])
    weights = np.linalg.lstsq(past, z[horizon:], rcond=1e-8)[0]
    own, driven = weights[: horizon * k].T, weights[horizon * k : -1].reshape(horizon + 1, m, k)[::-1]
    response = np.zeros((horizon + 2 * length, k, m))
    for lag in range(2 * length):
        response[horizon + lag] = own @ response[lag : horizon + lag].reshape(-1, m)
        if lag <= horizon:
            response[horizon + lag] += driven[lag].T
    hankel = np.hstack([response[horizon + 1 + lag :][:length].reshape(-1, m) for lag in range(length)])
    return np.linalg.svd(hankel, full_matrices=False)[0]


def dynamics(observability: Array, order: int, sensors: int) -> tuple[Array, Array]:
    """Return A and C, from the shift between the block rows (C, CA, CA², …)."""
    kept = observability[:, :order]
    return np.linalg.lstsq(kept[:-sensors], kept[sensors:])[0], kept[:sensors]


def _windows(signal: Array, rows: int) -> Array:
    return sliding_window_view(signal, rows, axis=0).transpose(0, 2, 1).reshape(len(signal) - rows + 1, -1)
