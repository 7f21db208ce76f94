"""Sensors z = h(x, v), of the state and the port's input. They carry no power, so h may be anything."""

from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor
from torchph.model.known import call_in_dtype
from torchph.model.learned import Expansion, InputMap
from torchph.model.parameters import ParameterSensor
from torchph.model.part import Part


class Readout(Expansion):
    """s = Σₖ φₖ(xv) Wₖ, where xv is x followed by v. W is (size, c, 1)."""

    def forward(self, xv: Tensor) -> Tensor:
        return self.expand(xv)[..., 0]


class Sensor(Part):
    """z = curve(s) for the readout s of (x, v), or s itself. Shapes: (..., n), (..., m) -> (..., c)."""

    def __init__(self, readout: Readout, curve: InputMap | None = None) -> None:
        super().__init__()
        self.readout, self.curve = readout, curve

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        s = self.readout(torch.cat([x, v], -1))
        return s if self.curve is None else self.curve(s)


class LinearSensor(Part):
    """z = C x + D v, for a known `matrix` [C D], shaped (c, n + m)."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.cat([x, v], -1) @ self.matrix.mT


class UserSensor(Part):
    """The user's own function, which is always called on batches (N, n) and (N, m)."""

    role = "sensor"

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        states = x.reshape(-1, x.shape[-1])
        z = call_in_dtype(self.function, states, v.reshape(states.shape[0], v.shape[-1]))
        if not isinstance(z, Tensor) or z.ndim not in (1, 2) or z.shape[0] != states.shape[0]:
            got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
            raise ValueError(
                f"sensor must map states {tuple(states.shape)} and inputs ({len(states)}, {v.shape[-1]}) "
                f"to a tensor with one row for each state and one column for each sensor, not {got}."
            )
        return z.reshape(*x.shape[:-1], z.shape[1] if z.ndim == 2 else 1)


def known_sensor(given: Array, n_states: int, n_inputs: int, like: Tensor) -> Part:
    """Return the part for a matrix C or [C D], or for a function of (x, v). A 1-D array is one row."""
    if isinstance(given, Part):
        return given
    if callable(given):
        return UserSensor(given)
    matrix = torch.atleast_2d(as_tensor(given, "sensor")).to(like)
    if matrix.ndim != 2 or not len(matrix) or matrix.shape[1] not in (n_states, n_states + n_inputs):
        raise ValueError(
            f"sensor has shape {tuple(matrix.shape)}, but needs one row for each sensor, and {n_states} "
            f"columns for z = C x" + (f" or {n_states + n_inputs} for z = C x + D v." if n_inputs else ".")
        )
    if not matrix.isfinite().all():
        raise ValueError("sensor holds NaN or an infinite value.")
    if isinstance(given, nn.Parameter):
        return ParameterSensor(given)
    return LinearSensor(
        torch.cat([matrix, like.new_zeros(len(matrix), n_states + n_inputs - matrix.shape[1])], 1)
    )


@torch.no_grad()
def count_readings(sensor: Part, n_states: int, n_inputs: int, like: Tensor) -> int:
    """Return c, by trying the sensor. `like` gives the dtype and device if it holds no tensor."""
    tensors = chain(sensor.buffers(), sensor.parameters())
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), like)
    # More rows than any signal has columns, so that a function that mixes up the axes is found out.
    rows = n_states + n_inputs + 17
    try:
        count = sensor(like.new_ones(rows, n_states), like.new_ones(rows, n_inputs)).shape[-1]
    except (TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"sensor must be a function of states (N, {n_states}) and port inputs (N, {n_inputs}), but "
            f"failed on them: {error}"
        ) from error
    if count == 0:
        raise ValueError("sensor returns no columns. Give None for a model without sensors.")
    return count
