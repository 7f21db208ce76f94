"""`Observer`: the Kalman filter in a live loop."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.data.arrays import Array
from torchph.data.matching import matched_columns
from torchph.estimation.filtering import kalman
from torchph.estimation.noise import Levels
from torchph.estimation.stretches import Sent
from torchph.model import PortHamiltonian


class Observer:
    """Estimates the state one row at a time, as `estimate` does for a whole log. The options are the same.

    It remembers the commands for as long as the model's delay needs. Between rows it holds them as the model
    does, but a straight line stands in for a cubic spline, which would need later rows. After changing the
    model, make a new observer.

    Attributes:
        disturbance: What seems to be added to each port's input, after any input map, shaped (m,). A
            controller that allows for it leaves no offset under a lasting load.
        covariance: That of the latest estimate, shaped (n, n).
        signals_read: How many of the signals in x, y and z have had a reading.
    """

    def __init__(
        self,
        model: PortHamiltonian,
        *,
        noise: Levels = None,
        process_noise: Levels = None,
        x0: Array = None,
        x0_std: Levels = None,
        angles: Sequence[int | str] = (),
    ) -> None:
        self._kalman = kalman(model, x0, x0_std, noise, process_noise, angles)
        self._n, self._m, self._c = model.n_states, model.n_inputs, model.n_sensors
        self._like, self._ramps = model.output_offset.new_empty(0), model.hold != "zero"
        self._longest = float(self._kalman.delay.max(initial=0.0))
        self._start, self._latest = math.nan, -math.inf
        # The commands that still matter are rows `_oldest` to `_count` of these.
        self._knots, self._pieces = np.zeros(16), np.zeros((16, 2, self._m))
        self._oldest = self._count = 0
        self._state, self._names = self._kalman.first, model.names
        # Loading or compiling the loop must not hold up the first row.
        self._kalman.prepare()

    @property
    def covariance(self) -> Tensor:
        return self._like.new_tensor(self._kalman.covariance[: self._n, : self._n])

    @property
    def disturbance(self) -> Tensor:
        return torch.from_numpy(self._kalman.ports @ self._state[self._n :]).to(self._like)

    @property
    def signals_read(self) -> int:
        return self._kalman.signals_read

    def update(
        self, t: float, *, x: Array = None, u: Array = None, y: Array = None, z: Array = None
    ) -> Tensor:
        """Take in the row at the time t, and return the estimate of the state then, shaped (n,).

        x may be only the first states. Leave out a signal that was not read, or give NaN for some of its
        entries. u is the command from t on; without it the last one stays, which at first is zero.
        Rows of a pandas table go by name.
        """
        n, m = self._n, self._m
        if not self._latest < (t := float(t)) < math.inf:
            after = f" after the last, {self._latest!r}" if self._count else ""
            raise ValueError(f"t must be a finite time{after}, not {t!r}.")
        readings = np.full((1, n + m + self._c), np.nan)
        for name, given, first, size in (("x", x, 0, n), ("y", y, n, m), ("z", z, n + m, self._c)):
            if given is not None:
                values = self._row(given, name, size)
                readings[0, first : first + len(values)] = values
        command = None if u is None else self._row(u, "u", m)
        if not self._count:
            # This is the command from before the first row, which `send` must leave alone.
            self._start, self._knots[0], self._count = t, -1.0 - self._longest, 1
            self._pieces[0, 0] = 0.0 if command is None else np.nan_to_num(command)
        self._append(t - self._start, command)
        self._latest, now = t, self._knots[self._count - 1 : self._count]
        self._state = self._kalman.take(now, readings, self._commands())[0, : len(self._state)]
        return torch.from_numpy(self._state[:n].copy()).to(self._like)

    def forecast(self, time: float) -> Tensor:
        """Return the state (n,) so long after the latest row, if the last command and the load stay.

        A command that is sent now acts from `forecast(delay)` on.
        """
        if not self._count or not 0 <= (time := float(time)) < math.inf:
            raise ValueError(
                f"A forecast needs a row from update, and a time that is not negative, not {time!r}."
            )
        t, commands = self._knots[self._count - 1] + np.array([0, time]), self._commands()
        x = self._kalman.dynamics.forecast(self._state[None], t, np.array([[0, 1]]), commands, slice(1, None))
        return torch.from_numpy(x[0, 0, : self._n]).to(self._like)

    def send(self, u: Array) -> None:
        """Set the command from the latest row on. Call it once a controller has used the estimate."""
        if not self._count:
            raise ValueError("There is no row yet to send a command at. Call update first.")
        self._set(self._row(u, "u", self._m))

    def _commands(self) -> Sent:
        kept = slice(self._oldest, self._count)
        return Sent(self._knots[kept], self._pieces[kept], self._kalman.delay)

    def _row(self, given: Array, name: str, size: int) -> ndarray:
        if hasattr(given, "iloc"):
            # A row of a pandas table goes by its labels. It may hold only the first states.
            group = {"x": "states", "u": "inputs", "y": "outputs", "z": "sensors"}[name]
            names = replace(self._names, states=self._names.states[: given.shape[-1]])
            given = matched_columns(given, names, group, what=name)
        try:
            values = np.asarray(
                given.detach().cpu().numpy() if isinstance(given, Tensor) else given, float
            ).ravel()
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold numbers, not {given!r}.") from None
        if len(values) != size and not (name == "x" and len(values) < size):
            raise ValueError(
                f"{name} has {len(values)} values, but the model has {size}. Give one row at a time."
            )
        if np.isinf(values).any():
            raise ValueError(f"{name} is infinite: {values.tolist()}. Give NaN for a value that is missing.")
        return values

    def _set(self, command: ndarray) -> None:
        np.copyto(self._pieces[self._count - 1, 0], command, where=~np.isnan(command))

    def _append(self, time: float, command: ndarray | None) -> None:
        last = self._count - 1
        while self._oldest < last and self._knots[self._oldest + 1] < self._knots[last] - self._longest:
            self._oldest += 1
        if self._count == len(self._knots):
            kept = (each[self._oldest :] for each in (self._knots, self._pieces))
            self._knots, self._pieces = (np.concatenate([each, *[0 * each] * 7]) for each in kept)
            self._oldest, last = 0, last - self._oldest
        self._knots[last + 1], self._pieces[last + 1, 0], self._count = time, self._pieces[last, 0], last + 2
        if command is not None:
            self._set(command)
            if self._ramps:
                self._pieces[last, 1] = self._pieces[last + 1, 0] - self._pieces[last, 0]
