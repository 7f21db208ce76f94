"""`estimate` and `predict`: the observer on a whole log."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchph.cleaning.missing import filled
from torchph.data.arrays import Array
from torchph.data.matching import matched
from torchph.data.trajectory import Trajectory
from torchph.estimation.noise import Levels
from torchph.estimation.stretches import Sent
from torchph.model import PortHamiltonian
from torchph.simulation.holds import held
from torchph.simulation.inputs import Commands, elapsed

if TYPE_CHECKING:
    from torchph.estimation.kalman import Kalman


def estimate(
    model: PortHamiltonian,
    log: Trajectory,
    *,
    noise: Levels = None,
    process_noise: Levels = None,
    x0: Array = None,
    x0_std: Levels = None,
    angles: Sequence[int | str] = (),
) -> Trajectory:
    """Return every state at each row of a log, by an extended Kalman filter. Row i uses readings up to row i.

    The log may hold any of x, y and z, at uneven times, with NaN for missing readings. Its signals are
    matched with the model's by name, and converted to their units. Its inputs are held and delayed as in
    `simulate`. A load on each port is estimated too, spikes and error values are left out, and a lasting jump
    is followed. No gradients flow through the result.

    Args:
        model: The model. With a part of your own that cannot be traced, it runs in torch, several hundred
            times slower.
        log: One run.
        noise: The standard deviation of the readings: one number, or a dict by name. The default is the
            fit's residual, or else 1% of each signal's spread.
        process_noise: How far the states drift from the model in one unit of time, as a standard deviation:
            one number, one for each state, or a dict by name in which the rest are 0. By default it is
            found as the rows come in. If it is given, the filter is the plain one, with no disturbance.
        x0: A guess of the first state. The default is the middle of the model's data.
        x0_std: How far off that may be, given like `process_noise`. The default is three times each state's
            spread.
        angles: States that are angles in radians, besides those that `identify` was told of. Their readings
            may jump by whole turns, and their estimates do not.

    Returns:
        A `Trajectory` with the log's t and u, the estimates x, and the y and z that follow from them.

    Raises:
        SimulationError: The model diverges from an estimate.
    """
    filtered = Filtered(kalman(model, x0, x0_std, noise, process_noise, angles), model, log)
    return filtered.trajectory(filtered.x)


def predict(
    model: PortHamiltonian,
    log: Trajectory,
    steps: int = 1,
    *,
    noise: Levels = None,
    process_noise: Levels = None,
    x0: Array = None,
    x0_std: Levels = None,
    angles: Sequence[int | str] = (),
) -> Trajectory:
    """Return forecasts `steps` rows ahead: row i uses readings up to row i − steps, and the log's inputs.

    Each is a free run from an `estimate`, whose options these are, with the load that it had found. The first
    `steps` rows use no reading, and are a free run from x0.
    """
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number of rows that is not negative, not {steps!r}.")
    observer = kalman(model, x0, x0_std, noise, process_noise, angles)
    filtered = Filtered(observer, model, log)
    if steps == 0:
        return filtered.trajectory(filtered.x)
    blind = min(steps, len(log))
    parts = [filtered.forecast(observer.first[None], np.zeros(1, int), blind - 1)[0]]
    if origins := len(log) - blind:
        parts.append(
            filtered.forecast(filtered.x[:origins], np.arange(origins), steps, slice(-1, None))[:, 0]
        )
    return filtered.trajectory(np.concatenate(parts))


def kalman(model: PortHamiltonian, *options: Array) -> "Kalman":
    # Importing Numba takes a while, which a program that never gets here is spared.
    from torchph.estimation.kalman import Kalman

    return Kalman(model, *options)


class Filtered:
    """A log after the filter. `x` (T, N) are the augmented states, and `readings` (T, p) its x, y and z."""

    def __init__(self, observer: "Kalman", model: PortHamiltonian, log: Trajectory) -> None:
        if not isinstance(log, Trajectory):
            raise TypeError(f"log must be a Trajectory, not a {type(log).__name__}.")
        log = matched(log, model.names)
        self.readings, self._u = _signals(model, log)
        self._observer, self._model, self._log = observer, model, log
        t = log.t.cpu()[None]
        knots, pieces, delay, rounding = Commands.of(t, held(t, self._u[None], model.hold), model.delay.cpu())
        self._t = _numbers(elapsed(t[0]))
        self._commands = Sent(_numbers(knots[0]), _numbers(pieces[0]), _numbers(delay), rounding)
        self.x, self._arrived = np.split(
            observer.take(self._t, self.readings, self._commands), [len(observer.first)], 1
        )

    def forecast(self, x: ndarray, origins: ndarray, steps: int, kept: slice = slice(None)) -> ndarray:
        """Run the states x (W, N) from those rows, and return the `kept` of their steps + 1 rows."""
        rows = origins[:, None] + np.arange(steps + 1)
        return self._observer.dynamics.forecast(x, self._t, rows, self._commands, kept)

    def signals(self, x: ndarray, rows: ndarray | slice = slice(None)) -> ndarray:
        """Return x, y and z for augmented states at some rows."""
        return self._observer.dynamics.signals(np.hstack([x, self._arrived[rows]]))

    def trajectory(self, states: ndarray) -> Trajectory:
        model, like = self._model, self._model.output_offset
        _, y, z = like.new_tensor(self.signals(states)).split(
            [model.n_states, model.n_inputs, model.n_sensors], 1
        )
        x = like.new_tensor(states[:, : model.n_states])
        run = Trajectory(t=self._log.t, x=x.contiguous(), u=self._u.to(like), y=y, z=z, names=model.names)
        run.outside = None if model.region is None else model.region(x)
        return run


def _numbers(tensor: Tensor) -> ndarray:
    return np.array(tensor.detach().cpu().double().numpy(), order="C")


def _signals(model: PortHamiltonian, log: Trajectory) -> tuple[ndarray, Tensor]:
    """Return the readings in the model's columns x, y and z, and the inputs with no cell missing."""
    if log.x.ndim != 2:
        raise ValueError(f"log holds runs shaped {tuple(log.x.shape[:-2])}. Give one run at a time.")
    n, m = model.n_states, model.n_inputs
    readings = np.full((len(log), n + m + model.n_sensors), np.nan)
    for first, signal in ((0, log.x), (n, log.y), (n + m, log.z)):
        if signal is not None:
            readings[:, first : first + signal.shape[1]] = _numbers(signal)
    u = torch.zeros(len(log), 0) if log.u is None else filled(log.t, log.u, model.hold)
    if u.isnan().any():
        name = model.names.inputs[int(u[0].isnan().nonzero()[0])]
        raise ValueError(f"The input {name!r} is missing in every row.")
    return readings, u.detach().cpu().double()
