"""An input that is given as a function of one time."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.data.arrays import Array, as_tensor
from torchph.simulation.inputs import Commands


class FunctionInput:
    """The commands are then the times at which the function is read: one column for each different delay.

    With a value for the time `before` the run, as many columns follow as there are inputs. They hold it.

    Attributes:
        shape: That of the function's value, (..., m).
    """

    def __init__(self, function: Callable[[Tensor], Array], t: Tensor, like: Tensor) -> None:
        self._function, self._t, self._like = function, t, like
        self.shape = self._value(t[0].double()).shape
        self._batch, self._lags, self._column = self.shape[:-1], 1, [0] * self.shape[-1]

    def commands(self, batch: torch.Size, delay: Tensor | None, before: Tensor | None) -> Commands:
        """Times stay just inside their row, in case the function jumps at its ends."""
        t, lags = self._t.double(), self._t.new_zeros(1)
        self._batch = batch if self.shape[:-1] else torch.Size()
        if delay is not None and delay.any():
            lags, column = delay.unique(return_inverse=True)
            self._lags, self._column = len(lags), column.tolist()
        inset = 1e-12 * t.diff() + 8 * torch.finfo(t.dtype).eps * t.abs().max()
        pieces = torch.stack([t + pad(inset, (0, 1)), pad(t.diff() - 2 * inset, (0, 1))], -1)
        pieces = pieces[None, :, :, None].expand(batch.numel(), -1, -1, len(lags))
        if before is None or delay is None:
            return Commands.of(self._t[None], pieces, lags)
        early = torch.cat([(t[0] - 1 - t[0].abs()).expand(len(before), len(lags)), before.to(t)], 1)
        return Commands.of(self._t[None], pad(pieces, (0, len(delay))), torch.cat([lags, delay]), early)

    def __call__(self, columns: Tensor) -> Tensor:
        """Return u at one time. Shapes: (B, ·) -> (B, m)."""
        times, before = columns[0, : self._lags].double(), columns[:, self._lags :]
        values = [self._for_all_runs(time) for time in times.clamp_min(self._t[0])]
        u = torch.stack([values[k][:, i] for i, k in enumerate(self._column)], 1)
        if before.shape[1]:
            u = torch.where(times[self._column] < self._t[0], before.to(u), u)
        return u.expand(len(columns), -1)

    def along(self, columns: Tensor) -> Tensor:
        """Shapes: (B, S, ·) -> (B, S, m)."""
        # Any function works time by time. One that is written in torch is far faster under vmap.
        with suppress(Exception):
            return torch.vmap(self, 1, 1)(columns)
        return torch.stack([self(own) for own in columns.unbind(1)], 1)

    def sent(self, runs: int) -> Tensor:
        """Return u at the times t, shaped (B, T, m)."""
        u = self.along(self._t.double()[None, :, None].expand(runs, -1, self._lags))
        if not (finite := u.isfinite().all(2).all(0)).all():
            raise ValueError(f"u(t) is NaN or infinite at t = {self._t[~finite][0].item()!r}.")
        return u

    def _for_all_runs(self, time: Tensor) -> Tensor:
        return self._value(time).expand(*self._batch, -1).reshape(-1, self.shape[-1])

    def _value(self, time: Tensor) -> Tensor:
        """Return u(time) as a tensor (..., m), from a number, a list or an array."""
        value = self._function(time)
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = torch.stack([as_tensor(item, "u(t)").to(self._like) for item in value])
        return torch.atleast_1d(as_tensor(value, "u(t)")).to(self._like)
