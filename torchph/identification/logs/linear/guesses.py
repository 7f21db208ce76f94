"""First guesses at a linear model, by regression: its poles by the subspace method, and its delays."""

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from torchph.identification.logs.linear.grid import Grid

_MOST_ROWS = 5000
_LAGS = 4


class Subspace:
    """What the past of a log says of its future, over so many `lags` of `stride` rows each."""

    def __init__(self, grid: Grid, hold: str, delay: ndarray, lags: int, stride: int) -> None:
        self._c, self._stride = grid.c, stride
        spans = []
        for signals in _signals(grid, hold, delay):
            if len(signals) >= 2 * lags * stride:
                means = sliding_window_view(signals, stride, 0).mean(-1)
                spans.append(sliding_window_view(means, (2 * lags - 1) * stride + 1, 0)[..., ::stride])
        every = 1 + sum(map(len, spans)) // _MOST_ROWS
        around = np.concatenate([span[::every] for span in spans]).transpose(0, 2, 1)
        past, future = around[:, :lags].reshape(len(around), -1), around[:, lags:]
        commands = np.c_[future[..., grid.c :].reshape(len(past), -1), np.ones(len(past))]
        past, readings = (
            a - commands @ _ridge(commands, a) for a in (past, future[..., : grid.c].reshape(len(past), -1))
        )
        foreseen = past @ _ridge(past, readings)
        self._directions = np.linalg.eigh(foreseen.T @ foreseen)[1][:, ::-1]

    def modes(self, order: int) -> tuple[ndarray, ndarray]:
        """Return stable poles (n,), per row, and their shapes in the readings (c, n)."""
        seen, c = self._directions[:, :order], self._c
        factors, vectors = np.linalg.eig(np.linalg.lstsq(seen[:-c], seen[c:], rcond=1e-10)[0])
        factors = np.where(factors.imag == 0, abs(factors) + 1e-3, factors).astype(complex)
        poles = np.log(factors) / self._stride
        return -abs(poles.real) + 1j * poles.imag, seen[:c] @ vectors


def likely_delays(grid: Grid, hold: str) -> ndarray:
    """Return the whole rows after which each input adds most to what the last readings say of the next."""
    delay = np.zeros(grid.m)
    if grid.longest < grid.reach + 8 * _LAGS:
        return delay
    reach = grid.reach + _LAGS
    spans = [
        sliding_window_view(s, reach + 1, 0)[..., ::-1] for s in _signals(grid, hold, delay) if len(s) > reach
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
        own, rest = (a - known @ _ridge(known, a) for a in (commands[:, j], target))
        gram, pull = own.T @ own, own.T @ (rest / (rest.std(0) + 1e-12))
        windows = (slice(d, d + 2) for d in range(grid.reach))
        gains = [
            np.vdot(pull[w], np.linalg.solve(gram[w, w] + 1e-9 * len(own) * np.eye(2), pull[w]))
            for w in windows
        ]
        delay[j] = np.argmax(gains)
    return delay


def _signals(grid: Grid, hold: str, delay: ndarray) -> list[ndarray]:
    """Return each record's readings, with their holes joined, and its mean commands after each row."""
    records = []
    for k, z in enumerate(grid.z):
        rows, seen = np.arange(len(z)), np.isfinite(z)
        joined = [
            np.interp(rows, rows[s], v[s]) if s.any() else 0.0 * rows
            for v, s in zip(z.T, seen.T, strict=True)
        ]
        records.append(np.c_[*joined, (1 / np.arange(1, 5) @ grid.arrived(k, hold, delay).pieces[:-1]).T])
    return records


def _ridge(design: ndarray, target: ndarray) -> ndarray:
    gram = design.T @ design
    return np.linalg.solve(gram + 1e-9 * len(design) * np.eye(len(gram)), design.T @ target)
