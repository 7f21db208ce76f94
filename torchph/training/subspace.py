"""Hidden states for a model that has learned nothing yet, by a subspace method."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.data import Trajectory
from torchph.data.missing import filled
from torchph.simulation.inputs import arrival
from torchph.solvers.scales import typical_size

_LEAST_HORIZON, _MOST_ROWS = 8, 20_000
# Singular values below this share of the largest are rounding.
_RANK = 1e-9


class Subspace:
    """Gives the states (T, n) along a log, with NaN in its first rows.

    The readings x and z fix the states in some directions, through z = offset + [C D] (x, u). The others
    are those combinations of past rows that best predict the coming readings, with a spread of 1.

    Args:
        logs: The training logs.
        sensor: [offset C D], shaped (c, 1 + n + m).
        delay: Shaped (m,).
    """

    def __init__(self, logs: Sequence[Trajectory], n: int, sensor: Tensor, delay: Tensor) -> None:
        self._sensor, self._delay = sensor.double().cpu(), delay.double().cpu()
        k, m = logs[0].n_states, logs[0].n_inputs
        fixed = torch.cat([torch.eye(k, n).double(), self._sensor[:, 1 : n + 1]])
        rank = int(torch.linalg.matrix_rank(fixed, rtol=_RANK)) if len(fixed) else 0
        self._inverse, self._rest = torch.linalg.pinv(fixed, rtol=_RANK), torch.linalg.svd(fixed)[2][rank:]
        horizon = self._horizon = max(_LEAST_HORIZON, 2 * n)
        tables = [self._signals(log) for log in logs if len(log) >= 2 * horizon]
        count = sum(len(table) - 2 * horizon + 1 for table in tables)
        if not tables or count < 2 * horizon * (tables[0].shape[1] + m):
            raise ValueError(
                f"The training logs are too short to give {n} states a first value. Give longer logs."
            )
        whole = torch.cat(tables)
        if whole.isnan().any():
            raise ValueError("A column is missing in every row of a log, so no hidden state can be found.")
        self._mean = whole.mean(0)
        self._size = typical_size(whole - self._mean, fallback=self._mean.abs())
        stride = 1 + count // _MOST_ROWS
        spans = torch.cat([self._spans(table, 2 * horizon)[::stride] for table in tables])
        past, future = spans[:, :horizon].flatten(1), spans[:, horizon:]
        inputs, readings = (own.flatten(1) for own in future.tensor_split([m], 2))
        # What the coming inputs and the present readings explain is no hidden state.
        present = spans[:, horizon - 1, m : m + len(fixed)]
        forecast = _regress(torch.cat([past, inputs], 1), readings)[: past.shape[1]]
        now = torch.eye(past.shape[1]).double()[:, -whole.shape[1] :][:, m : m + len(fixed)]
        forecast = forecast - now @ _regress(present, past @ forecast)
        directions = torch.linalg.svd(past @ forecast, full_matrices=False)[2][: n - rank].mT
        # A singular vector's sign is arbitrary, and a resumed run must find the same states.
        directions = directions * directions.gather(0, directions.abs().argmax(0)[None]).sign()
        self._map = forecast @ directions
        self._map /= typical_size(past @ self._map, fallback=self._map.new_zeros(()))

    def __call__(self, log: Trajectory) -> Tensor:
        n, m, k = self._rest.shape[1], log.n_inputs, log.n_states
        if len(log) < self._horizon:
            return torch.full((len(log), n), torch.nan, dtype=torch.float64)
        table = self._signals(log)
        u, x, z = table[:, :m], table[:, m : m + k], table[:, m + k : m + k + log.n_sensors]
        z = z - self._sensor[:, 0] - u @ self._sensor[:, n + 1 :].mT
        hidden = self._spans(table, self._horizon).flatten(1) @ self._map @ self._rest
        hidden = pad(hidden, (0, 0, self._horizon - 1, 0), value=torch.nan)
        return torch.cat([x, z], 1) @ self._inverse.mT + hidden

    def _signals(self, log: Trajectory) -> Tensor:
        """Return u as it arrives, x, z and y, with missing cells filled in."""
        t, signals = log.t.cpu(), (log.u, log.x, log.z, log.y)
        table = torch.cat([own.detach().cpu().double() for own in signals if own is not None], 1)
        table = filled(t, table, "linear").clone()
        if self._delay.any() and not table.isnan().any():
            _, pieces, rows = arrival(t, table[:, : log.n_inputs], "linear", self._delay)
            table[:, : log.n_inputs] = pieces[rows, 0]
        return table

    def _spans(self, table: Tensor, length: int) -> Tensor:
        return ((table - self._mean) / self._size).unfold(0, length, 1).mT


def _regress(regressors: Tensor, targets: Tensor) -> Tensor:
    return torch.linalg.pinv(regressors, rtol=_RANK) @ targets
