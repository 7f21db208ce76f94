"""The subspace method: a state is what the past of a log says of its future, given the coming commands."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchph.cleaning.missing import filled
from torchph.cleaning.records import mean_and_spread
from torchph.cleaning.series import numbers
from torchph.data import Trajectory
from torchph.model import PortHamiltonian
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands, elapsed

_LEAST_LAGS, _MOST_ROWS = 8, 5000
# Singular values below this share of the largest are rounding.
_RANK = 1e-9


class Subspace:
    """A regression of the coming readings on the past, over so many `lags` of `stride` rows each.

    Each table (T, c + m) holds c readings and then the commands, complete and of about unit size.
    """

    def __init__(self, tables: Sequence[ndarray], c: int, lags: int, stride: int = 1) -> None:
        self._c, self._stride = c, stride
        spans = [_spans(table, 2 * lags, stride) for table in tables if len(table) >= 2 * lags * stride]
        every = 1 + sum(map(len, spans)) // _MOST_ROWS
        around = np.concatenate([span[::every] for span in spans])
        self._past, future = around[:, :lags].reshape(len(around), -1), around[:, lags:]
        commands = np.c_[future[..., c:].reshape(len(around), -1), np.ones(len(around))]
        past, readings = (unexplained(own, commands) for own in (self._past, future[..., :c]))
        self._forecast = ridge(past, readings)
        self._directions = _principal(past @ self._forecast)

    def modes(self, order: int) -> tuple[ndarray, ndarray]:
        """Return stable poles (n,), per row, and their shapes in the readings (c, n)."""
        seen, c = self._directions[:, :order], self._c
        factors, vectors = np.linalg.eig(np.linalg.lstsq(seen[:-c], seen[c:], rcond=1e-10)[0])
        factors = np.where(factors.imag == 0, abs(factors) + 1e-3, factors).astype(complex)
        poles = np.log(factors) / self._stride
        return -abs(poles.real) + 1j * poles.imag, seen[:c] @ vectors

    def hidden(self, count: int, given: ndarray) -> ndarray:
        """Return the map from the past to so many states of unit size, besides its own columns `given`."""
        forecast = self._forecast.copy()
        forecast[given] -= ridge(self._past[:, given], self._past @ forecast)
        directions = _principal(self._past @ forecast)[:, :count]
        # An eigenvector's sign is arbitrary, and the same logs must give the same states.
        states = forecast @ (directions * np.sign(directions[abs(directions).argmax(0), range(count)]))
        return states / mean_and_spread(self._past @ states)[1]


def subspace_states(model: PortHamiltonian, logs: Sequence[Trajectory]) -> Callable[[Trajectory], Tensor]:
    """Return a guess at the states (T, n) along any log like these, for a model that has learned nothing yet.

    The readings x and z fix the states in some directions, through the sensor as it is near zero. The others
    are those combinations of past rows that best predict the coming readings. The first rows get NaN.
    """
    n, m, k, delay = model.n_states, model.n_inputs, logs[0].n_states, model.delay.double().cpu()
    # The states and the sensors read offset + C x + D u.
    offset, C, D = np.split(np.r_[np.eye(k, 1 + n + m, 1), _linear_sensor(model, logs[0])], [1, 1 + n], 1)
    rest = np.linalg.svd(C)[2][np.linalg.matrix_rank(C, rtol=_RANK) if len(C) else 0 :]
    lags = max(_LEAST_LAGS, 2 * n)

    def signals(log: Trajectory) -> ndarray:
        t = log.t.cpu()
        table = filled(t, torch.from_numpy(numbers(log.x, log.z, log.y, log.u)), "linear")
        if delay.any() and not table.isnan().any():
            commands = Commands.of(t[None], held(t, table[None, :, -m:], "linear"), delay)
            table[:, -m:] = commands.at(elapsed(t[None]))[0]
        return table.numpy()

    tables = [signals(log) for log in logs if len(log) >= 2 * lags]
    if not tables or sum(len(own) - 2 * lags + 1 for own in tables) < 2 * lags * (tables[0].shape[1] + m):
        raise ValueError(f"The logs are too short to give {n} states a first value. Give longer logs.")
    if np.isnan(whole := np.concatenate(tables)).any():
        raise ValueError("A column is missing in every row of a log, so no hidden state can be found.")
    (mean, spread), width = mean_and_spread(whole), whole.shape[1]
    fit = Subspace([(table - mean) / spread for table in tables], width - m, lags)
    weights = fit.hidden(len(rest), (lags - 1) * width + np.arange(len(C))) @ rest

    def guess(log: Trajectory) -> Tensor:
        table, x = signals(log), np.full((len(log), n), np.nan)
        if len(log) >= lags:
            x[lags - 1 :] = _spans((table - mean) / spread, lags, 1).reshape(-1, lags * width) @ weights
        read = table[:, : len(C)] - offset.T - table[:, width - m :] @ D.T
        return torch.from_numpy(x + read @ np.linalg.pinv(C, _RANK).T)

    return guess


def unexplained(target: ndarray, design: ndarray) -> ndarray:
    """Return the target (N, ...), flattened to (N, k), less its regression on columns of about unit size."""
    target = target.reshape(len(target), -1)
    return target - design @ ridge(design, target)


@torch.no_grad()
def _linear_sensor(model: PortHamiltonian, log: Trajectory) -> ndarray:
    """Return [offset C D] of the sensors that the log has, near zero. Shape: (c, 1 + n + m)."""
    n, m, like = model.n_states, model.n_inputs, model.output_offset
    if model.sensor is None or not log.n_sensors:
        return np.zeros((0, 1 + n + m))
    nudge = torch.finfo(like.dtype).eps ** (1 / 3)
    around = nudge * torch.eye(n + m + 1).to(like)[:, 1:]
    z = numbers(model.sensor(around[:, :n], around[:, n:]))
    return np.r_[z[:1], (z[1:] - z[:1]) / nudge].T


def _spans(table: ndarray, length: int, stride: int) -> ndarray:
    """Return each run of so many means of `stride` rows. Shape: (N, length, columns)."""
    means = sliding_window_view(table, stride, 0).mean(-1)
    return sliding_window_view(means, (length - 1) * stride + 1, 0)[..., ::stride].mT


def _principal(table: ndarray) -> ndarray:
    return np.linalg.eigh(table.T @ table)[1][:, ::-1]


def ridge(design: ndarray, target: ndarray) -> ndarray:
    gram = design.T @ design
    return np.linalg.solve(gram + 1e-9 * len(design) * np.eye(len(gram)), design.T @ target)
