"""Signals over time: a measured log, or a simulated run."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchph.data.arrays import Array, as_columns, as_times, require_finite, require_ports
from torchph.data.matching import matched_to_first
from torchph.data.names import Names, complete_names, pandas_names, time_names


class Trajectory:
    """Signals at the increasing times t (T,). x is (..., T, n); u and y are (..., T, m) or None.

    z is (..., T, c) or None. It holds the readings of any sensors, which need be neither states nor
    outputs. A 1-D array is one column, and NaN marks a missing reading. A log that measures no state
    leaves x out, and then has n = 0. In a simulated run, `outside` (..., T) is true where the state has left
    the region of the data that the model was identified from; it is None if the model has no region.
    Runs that were simulated on times of their own have t shaped (..., T).
    """

    # A log that torchph 0.1.0 pickled has no z of its own.
    z: Tensor | None = None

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
        self.t: Tensor = as_times(t)
        self.u: Tensor | None = None if u is None else self._signal(u, "u")
        self.y: Tensor | None = None if y is None else self._signal(y, "y")
        self.z = None if z is None else self._signal(z, "z")
        if self.n_sensors == 0:
            self.z = None
        if x is not None:
            self.x: Tensor = self._signal(x, "x")
        elif self.y is not None:
            self.x = self.y[..., :0]
        elif self.z is not None:
            self.x = self.z[..., :0]
        else:
            raise ValueError("A log needs something measured. Give sensors z, states x or outputs y.")
        signals = {"x": None if x is None else self.x, "y": self.y, "z": self.z, "u": self.u}
        (first, shape), *_ = ((name, tuple(s.shape)) for name, s in signals.items() if s is not None)
        for name, signal in signals.items():
            if signal is not None and signal.shape[:-2] != self.x.shape[:-2]:
                raise ValueError(
                    f"{name} has shape {tuple(signal.shape)} but {first} has {shape}. "
                    "They must hold the same runs."
                )
        require_ports(self.u, self.y)
        if self.u is None and self.y is not None:
            self.u = torch.zeros_like(self.y)
        if self.n_inputs == 0:
            self.u = self.y = None
        names = time_names(t, names or pandas_names(t=t, x=x, u=u, y=y, z=z))
        self.names = complete_names(names, self.n_states, self.n_inputs, self.n_sensors)
        self.outside: Tensor | None = None

    @classmethod
    def _of_checked(
        cls, t: Tensor, x: Tensor, u: Tensor | None, y: Tensor | None, z: Tensor | None, names: Names | None
    ) -> Self:
        """Skip the checks, for signals that are known to pass them."""
        self = cls.__new__(cls)
        self.t, self.x, self.y, self.z, self.outside = t, x, y, z, None
        self.u = torch.zeros_like(y) if u is None and y is not None else u
        self.names = complete_names(names, self.n_states, self.n_inputs, self.n_sensors)
        return self

    @property
    def n_states(self) -> int:
        return self.x.shape[-1]

    @property
    def n_inputs(self) -> int:
        return 0 if self.u is None else self.u.shape[-1]

    @property
    def n_sensors(self) -> int:
        return 0 if self.z is None else self.z.shape[-1]

    def __len__(self) -> int:
        return self.t.shape[-1]

    def __getitem__(self, rows: slice) -> Self:
        """Return a stretch of time: `log[:50]` is the first fifty rows."""
        if not isinstance(rows, slice):
            raise TypeError(f"Index a Trajectory by a slice of rows, such as log[:50], not by {rows!r}.")
        other = copy.copy(self)
        other.t = self.t[..., rows]
        other.outside = None if self.outside is None else self.outside[..., rows]
        for name in ("x", "u", "y", "z"):
            if (signal := getattr(self, name)) is not None:
                setattr(other, name, signal[..., rows, :])
        return other

    def __repr__(self) -> str:
        sensors = f", sensors={self.names.sensors}" if self.n_sensors else ""
        return (
            f"Trajectory({len(self)} rows, states={self.names.states}, inputs={self.names.inputs}{sensors})"
        )

    def _signal(self, value: Array, name: str) -> Tensor:
        signal = as_columns(value, name)
        if signal.shape[-2] != len(self):
            raise ValueError(
                f"{name} has {signal.shape[-2]} rows but t has {len(self)}. Give one row for each time."
            )
        require_finite(signal, name, allow_missing=True)
        return signal


def as_logs(data: object) -> list[Trajectory]:
    """Return the single runs in a log, a batched log or a list of logs, in the first's order and units."""
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise ValueError("The list of logs is empty.")
    for i, log in enumerate(given):
        if not isinstance(log, Trajectory):
            raise TypeError(
                f"Expected Samples, a Trajectory or a list of those logs, not {type(log).__name__}."
            )
        if _layout(log) != _layout(given[0]):
            raise ValueError(f"Log {i} has {_layout(log)}, but log 0 has {_layout(given[0])}.")
    logs = []
    for log in matched_to_first(given, "log"):
        for run in np.ndindex(*log.x.shape[:-2]):
            u, y, z = (None if signal is None else signal[run] for signal in (log.u, log.y, log.z))
            logs.append(
                Trajectory(
                    t=log.t[run] if log.t.ndim > 1 else log.t, x=log.x[run], u=u, y=y, z=z, names=log.names
                )
            )
    return logs


def _layout(log: Trajectory) -> str:
    sensors = f"{log.n_sensors} sensors, " if log.n_sensors else ""
    outputs = "no" if log.y is None else "measured"
    return f"{log.n_states} states, {sensors}{log.n_inputs} inputs and {outputs} outputs"
