"""Signals over time: a measured log, or a simulated run."""

from operator import itemgetter
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchph.data.arrays import Array, as_columns, as_times, is_clock, require_finite
from torchph.data.matching import matched_to_first
from torchph.data.names import Names, in_seconds
from torchph.data.signals import Signals


class Trajectory(Signals):
    """Signals at the increasing times t (T,). x is (..., T, n); u and y are (..., T, m) or None.

    z is (..., T, c) or None. It holds the readings of any sensors, which need be neither states nor
    outputs. A 1-D array is one column, and NaN marks a missing reading. A log that measures no state
    leaves x out, and then has n = 0. In a simulated run, `outside` (..., T) is true where the state has left
    the region of the data that the model was identified from; it is None if the model has no region.
    Runs that were simulated on times of their own have t shaped (..., T).
    """

    outside: Tensor | None = None

    def __init__(
        self,
        *,
        t: Array,
        x: Array = None,
        u: Array = None,
        y: Array = None,
        z: Array = None,
        names: Names | None = None,
    ) -> None:
        self.t, given = as_times(t), {"x": x, "y": y, "z": z, "u": u}
        signals = {key: as_columns(value, key) for key, value in given.items() if value is not None}
        signals = {key: own for key, own in signals.items() if key != "z" or own.shape[-1]}
        if signals.keys() <= {"u"}:
            raise ValueError("A log needs something measured. Give sensors z, states x or outputs y.")
        (first, like), rows = next(iter(signals.items())), len(self.t)
        for key, own in signals.items():
            if own.shape[-2] != rows:
                raise ValueError(f"{key} has {own.shape[-2]} rows but t has {rows}. Give one for each time.")
            if own.shape[:-2] != like.shape[:-2]:
                shapes = f"{key} has shape {tuple(own.shape)} but {first} has {tuple(like.shape)}"
                raise ValueError(f"{shapes}. They must hold the same runs.")
            require_finite(own, key, allow_missing=True)
        vars(self).update({"x": like[..., :0]} | signals)
        self._name(names, t=t, **given)
        self.names = in_seconds(self.names) if is_clock(t) else self.names

    def __getitem__(self, rows: slice) -> Self:
        """Return a stretch of time: `log[:50]` is the first fifty rows."""
        if not isinstance(rows, slice):
            raise TypeError(f"Index a Trajectory by a slice of rows, such as log[:50], not by {rows!r}.")
        other = self._map(lambda signal: signal[..., rows, :])
        other.t, other.outside = self.t[..., rows], None if self.outside is None else self.outside[..., rows]
        return other


def as_logs(data: object) -> list[Trajectory]:
    """Return the single runs in a log, a batched log or a list of logs, in the first's order and units."""
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise ValueError("The list of logs is empty.")
    for i, log in enumerate(given):
        if not isinstance(log, Trajectory):
            raise TypeError(f"Expected Samples, a Trajectory or a list of logs, not {type(log).__name__}.")
        if _layout(log) != _layout(given[0]):
            raise ValueError(f"Log {i} has {_layout(log)}, but log 0 has {_layout(given[0])}.")
    return [
        Trajectory(t=log.t[run[: log.t.ndim - 1]], **log._map(itemgetter(run))._tables(), names=log.names)
        for log in matched_to_first(given, "log")
        for run in np.ndindex(*log.x.shape[:-2])
    ]


def _layout(log: Trajectory) -> str:
    sensors = f"{log.n_sensors} sensors, " if log.n_sensors else ""
    outputs = "no" if log.y is None else "measured"
    return f"{log.n_states} states, {sensors}{log.n_inputs} inputs and {outputs} outputs"
