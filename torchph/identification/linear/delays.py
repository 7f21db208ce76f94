"""A first guess at the delays of a linear model, by regression."""

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from torchph.estimation.subspace import unexplained
from torchph.identification.linear.grid import Grid

_MOST_ROWS = 5000
_LAGS = 4


def likely_delays(grid: Grid, hold: str) -> ndarray:
    """Return the whole rows after which each input adds most to what the last readings say of the next."""
    delay = np.zeros(grid.m)
    if grid.longest < grid.reach + 8 * _LAGS:
        return delay
    reach = grid.reach + _LAGS
    spans = [
        sliding_window_view(s, reach + 1, 0)[..., ::-1] for s in grid.tables(hold, delay) if len(s) > reach
    ]
    every = 1 + sum(map(len, spans)) // _MOST_ROWS
    lagged = np.concatenate([span[::every] for span in spans])
    target, past, commands = (
        lagged[:, : grid.c, 0],
        lagged[:, : grid.c, 1 : 1 + 2 * _LAGS],
        lagged[:, grid.c :, 1:],
    )
    for j in range(grid.m):
        others = [commands[:, i, int(delay[i]) :][:, :_LAGS] for i in range(grid.m) if i != j]
        known = np.c_[past.reshape(len(past), -1), *others, np.ones(len(past))]
        own, rest = (unexplained(a, known) for a in (commands[:, j], target))
        gram, pull = own.T @ own, own.T @ (rest / (rest.std(0) + 1e-12))
        windows = (slice(d, d + 2) for d in range(grid.reach))
        gains = [
            np.vdot(pull[w], np.linalg.solve(gram[w, w] + 1e-9 * len(own) * np.eye(2), pull[w]))
            for w in windows
        ]
        delay[j] = np.argmax(gains)
    return delay
