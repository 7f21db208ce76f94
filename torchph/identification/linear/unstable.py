"""The linear model of a rig that only its controller keeps near rest.

Feedback misleads a fit to free runs, and the usual subspace method too. A regression of each row on its past
is not misled, and the states are the leading directions of what that predicts (Chiuso's PBSID).
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from torchph.estimation.subspace import ridge
from torchph.identification.linear.grid import Grid

_LAGS, _MOST_STATES = 20, 6
# A window of the fit lets an error grow by this many factors of e, and a log must hold this many windows.
_GROWTH, _LEAST_WINDOWS = 3.0, 8


class Discrete(NamedTuple):
    """x ← A x + B (u, 1) and z = C (x, 1), in the grid's units. `x` (R, n) holds all records' states."""

    A: ndarray
    B: ndarray
    C: ndarray
    x: ndarray

    @property
    def horizon(self) -> float:
        """The rows that a run can follow the log for."""
        growth = np.log(abs(np.linalg.eigvals(self.A)).max())
        return _GROWTH / growth if growth > 0 else np.inf


def unstable_model(grid: Grid, delay: ndarray, least: int, order: int | None) -> Discrete | None:
    """Return a model with the given `order`, or at `least` so many states, if it must be an unstable one."""
    tables, c = grid.tables("zero", delay), grid.c
    now, place = np.concatenate(tables), np.concatenate([np.arange(len(own)) for own in tables])
    left = np.concatenate([np.arange(len(own))[::-1] for own in tables])
    rows, z, u = (
        np.flatnonzero((place >= _LAGS) & (left > 0)),
        now[:, :c],
        np.c_[now[:, c:], np.ones(len(now))],
    )
    if not grid.m or len(rows) < 5 * _LAGS * now.shape[1]:
        return None
    windows = (sliding_window_view(np.pad(own, ((_LAGS, 0), (0, 0)), "edge"), _LAGS, 0) for own in tables)
    past = np.concatenate([own[:-1, :, ::-1].mT.reshape(len(own) - 1, -1) for own in windows])
    past -= past[rows].mean(0)
    markov = ridge(past[rows], z[rows] - z[rows].mean(0))
    later = (np.pad(markov[k:], ((0, k), (0, 0))) for k in range(0, len(markov), now.shape[1]))
    states = np.linalg.svd(past @ np.hstack(list(later)), full_matrices=False)[0] * len(now) ** 0.5

    def reduced(n: int) -> Discrete:
        seen = np.c_[x := states[:, :n], np.ones(len(x))]
        C = ridge(seen[rows], z[rows])
        moves = ridge(np.c_[x, u, z - seen @ C][rows], x[rows + 1]).T
        return Discrete(moves[:, :n], moves[:, n:-c], C.T, x)

    def error(model: Discrete, ahead: int) -> float:
        origins = rows[left[rows] > ahead][:: 1 + len(rows) // 300]
        x = model.x[origins]
        for k in range(ahead):
            x = x @ model.A.T + u[origins + k] @ model.B.T
        return float(np.sqrt(np.mean((np.c_[x, np.ones(len(x))] @ model.C.T - z[origins + ahead]) ** 2)))

    models = [reduced(n) for n in ([order] if order else range(least, max(least, _MOST_STATES) + 1))]
    errors = np.nan_to_num([error(own, _LAGS) for own in models], nan=np.inf)
    model = models[np.argmax(errors <= 1.2 * errors.min())]
    if not _LEAST_WINDOWS * model.horizon < grid.longest:
        return None
    # A pole that a regression put outside the unit circle by chance forecasts no better than one on it.
    poles, vectors = np.linalg.eig(model.A)
    marginal = (vectors * (poles / abs(poles).clip(1)) @ np.linalg.pinv(vectors)).real
    ahead = max(round(model.horizon / 2), 1)
    return model if 2 * error(model, ahead) < min(error(model._replace(A=marginal), ahead), 1.0) else None
