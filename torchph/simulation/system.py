"""A model together with whatever drives it, in the one form that every integrator takes."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_tensor
from torchph.simulation.inputs import arrival, polynomial
from torchph.simulation.timetable import timetable

# Rows that go through the model in one call. Many more spill its features out of the processor's cache.
_ROWS = 2048


def by_rows(function: Callable[..., Tensor], *signals: Tensor) -> Tensor:
    """Apply a function of tables (N, ·) to signals (..., ·), whose leading axes broadcast to the first's."""
    shape = signals[0].shape[:-1]
    tables = [signal.expand(*shape, -1).flatten(0, -2) for signal in signals]
    if len(tables[0]) <= _ROWS:
        value = function(*tables)
    else:
        value = torch.cat([function(*rows) for rows in zip(*(t.split(_ROWS) for t in tables), strict=True)])
    return value.unflatten(0, shape)


class Outcome(NamedTuple):
    """B runs at the T rows. Each signal is (B, T, ·), and `outside` is (B, T). y is without its offset."""

    x: Tensor
    y: Tensor | None = None
    z: Tensor | None = None
    outside: Tensor | None = None
    # The energy supplied through the ports, dissipated, and given by the source.
    accounts: Tensor | None = None


class SampledInput:
    """An input given at the times t, for runs shaped `batch`. No input at all has no columns.

    Attributes:
        elapsed: The sample times (K,), counted from the first: t, and when its rows arrive after a delay.
        rows: Where t stands among them, shaped (T,).
        samples: The input that arrives at each sample time, shaped (K, B, m).
        given: The input that is sent at the times t, shaped (T, B, m).
    """

    def __init__(
        self, t: Tensor, u: Tensor, hold: str, batch: torch.Size, delay: Tensor | None = None
    ) -> None:
        self.elapsed, pieces, self.rows = arrival(t, u, hold, delay)
        self.pieces = pieces.expand(*batch, -1, -1, -1).unsqueeze(0).flatten(0, -4).transpose(0, 1)
        self.samples = self.pieces[:, :, 0]
        self.given = u.expand(*batch, -1, -1).unsqueeze(0).flatten(0, -3).transpose(0, 1)

    def breaks(self) -> Tensor:
        """Return true at each sample where the input changes its law, so that no step may pass it."""
        varies = (self.pieces[:, :, 1:] != 0).flatten(1).any(1) | self.pieces.requires_grad
        breaks = torch.ones_like(varies)
        breaks[1:-1] = (
            varies[1:-1] | varies[:-2] | (self.samples[1:-1] != self.samples[:-2]).flatten(1).any(1)
        )
        return breaks

    def within(self, piece: Tensor, elapsed: Tensor) -> Tensor:
        """Return the input by the law of the given sample intervals. Shapes: (K,), (K, S) -> (K, B, S, m)."""
        start, end = self.elapsed[piece, None], self.elapsed[piece + 1, None]
        theta = ((elapsed - start) / (end - start)).to(self.pieces)[:, None, :, None]
        return polynomial(self.pieces[piece].unsqueeze(2), theta).expand(-1, -1, elapsed.shape[1], -1)


class FunctionInput:
    """An input given as a function of one time, with the attributes of a `SampledInput`.

    `like` (..., m) has the shape of one value for each run.
    """

    def __init__(
        self, t: Tensor, function: Callable[[Tensor], Array], like: Tensor, delay: Tensor | None = None
    ) -> None:
        self.function, self.like, clock = function, like, t.double()
        self.given = self.samples = self.at(clock)
        self.elapsed, self.rows = clock - clock[0], torch.arange(len(t), device=t.device)
        # When the input that arrives at each sample time was sent. One column serves equal delays.
        self._lags, self._sent = clock.new_zeros(1), clock[:, None]
        if delay is not None and delay.any():
            self._lags = (delay[:1] if (delay == delay[0]).all() else delay).to(clock)
            self.elapsed, self.rows, row, theta, _ = timetable(t, self._lags)
            self._sent = torch.lerp(clock[row], clock[(row + 1).clamp_max(len(t) - 1)], theta)
            self.samples = self._each_at(self._sent)

    def breaks(self) -> Tensor:
        """Return true at every sample. A step that passed several could miss a pulse."""
        return torch.ones_like(self.elapsed, dtype=torch.bool)

    def within(self, piece: Tensor, elapsed: Tensor) -> Tensor:
        """As `SampledInput.within`. Times stay just inside the interval, in case u jumps at a sample."""
        start, end = self._sent[piece, None], self._sent[piece + 1, None]
        times = self._sent[0] + (elapsed[..., None] - self._lags)
        times = times.clamp(start.nextafter(end), end.nextafter(start))
        return self._each_at(times.flatten(0, 1)).unflatten(0, elapsed.shape).transpose(1, 2)

    def _each_at(self, times: Tensor) -> Tensor:
        """Read each input at its own time. Shapes: (K, m) or (K, 1) -> (K, B, m)."""
        if times.shape[1] == 1:
            return self.at(times[:, 0])
        return torch.stack([self.at(own)[..., i] for i, own in enumerate(times.T)], -1)

    def at(self, times: Tensor) -> Tensor:
        """Shapes: (K,) -> (K, B, m)."""
        values = None
        if len(times) > 1:
            # Any function works time by time. One that is written in torch is far quicker under vmap.
            with suppress(Exception):
                values = torch.vmap(self._for_all_runs)(times)
        if values is None:
            values = torch.stack([self._for_all_runs(time) for time in times])
        if not (finite := values.isfinite().flatten(1).all(1)).all():
            raise ValueError(f"u(t) is NaN or infinite at t = {times[~finite][0].item()!r}.")
        return values

    def _for_all_runs(self, time: Tensor) -> Tensor:
        return (
            self.value(self.function, time, self.like).expand_as(self.like).reshape(-1, self.like.shape[-1])
        )

    @staticmethod
    def value(function: Callable[[Tensor], Array], time: Tensor, like: Tensor) -> Tensor:
        """Return u(time) as a tensor (..., m), from a number, a list or an array."""
        value = function(time)
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = torch.stack([as_tensor(item, "u(t)").to(like) for item in value])
        return torch.atleast_1d(as_tensor(value, "u(t)")).to(like)


class System:
    """dx/dt = model(x, u(t) + controller(x)) for B runs. Times count from the first sample, in float64."""

    def __init__(
        self,
        model: Any,
        t: Tensor,
        drive: SampledInput | FunctionInput,
        controller: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.model, self.drive, self.controller = model, drive, controller
        self.origin, self.elapsed = float(t[0]), drive.elapsed

    @cached_property
    def _no_input(self) -> tuple[None, ...]:
        return (None,) if needs_two_arguments(self.model) else ()

    def field(self, x: Tensor, u: Tensor) -> Tensor:
        """Return dx/dt. Shapes: (..., n), (..., m) -> (..., n)."""
        return by_rows(self._field, x, u)

    def command(self, x: Tensor, u: Tensor) -> Tensor:
        """Return all that the model is given. Shapes: (N, n), (N, m) -> (N, m)."""
        if self.controller is None:
            return u
        feedback = self.controller(x)
        feedback = feedback.unsqueeze(-1) if feedback.ndim == 1 else feedback
        if feedback.ndim != 2 or len(feedback) != len(x) or u.shape[-1] not in (0, feedback.shape[-1]):
            raise ValueError(
                f"controller must map states {tuple(x.shape)} to inputs ({len(x)}, {u.shape[-1] or 'm'}), "
                f"not to {tuple(feedback.shape)}."
            )
        return u + feedback.to(x) if u.shape[-1] else feedback.to(x)

    def clock(self, elapsed: float) -> str:
        """Say when, on the user's clock."""
        if abs(self.origin) > 1e3 * float(self.elapsed[-1]):
            return f"t = t[0] + {elapsed:.6g}"
        return f"t = {self.origin + elapsed:.6g}"

    def _field(self, x: Tensor, u: Tensor) -> Tensor:
        command = self.command(x, u)
        flow = self.model(x, command) if command.shape[-1] else self.model(x, *self._no_input)
        flow = flow if isinstance(flow, Tensor) else as_tensor(flow, "dx/dt")
        if flow.shape != x.shape:
            raise ValueError(
                f"The model must map states {tuple(x.shape)} to dx/dt of that shape, not {tuple(flow.shape)}."
            )
        return flow.to(x)


def needs_two_arguments(function: Any) -> bool:
    """Return whether a function or module cannot be called with one argument."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return False
