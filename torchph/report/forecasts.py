"""A model's prediction of a log: a free run, or forecasts if the model is too unstable for one."""

import math
from typing import NamedTuple

import numpy as np

from torchph.data.names import Names
from torchph.data.trajectory import Trajectory
from torchph.errors import SimulationError
from torchph.estimation.filtering import Filtered, kalman
from torchph.model import PortHamiltonian
from torchph.report.runs import first_state, free_run, signal_table

# A free run that keeps within this share of each signal's spread is not asked whether it is stable.
_FOLLOWS = 0.3
# A model is unstable if an error grows by this factor after a log's first quarter. Integrators stay below it.
_UNSTABLE = 300.0
# A forecast looks as far ahead as an error takes to grow by this factor, but at most this share of the log.
_GROWTH, _FARTHEST = 10.0, 0.1
# The rows that growth is followed over, in so many pieces, and the nudge over each state's spread.
_ROWS, _PIECES, _NUDGE = 10_000, 500, 1e-4


class Prediction(NamedTuple):
    """`run` is what is scored, and `states` is where the rig is taken to be. For a free run they are one.

    Attributes:
        ahead: How many rows ahead the forecasts look, or 0 for a free run.
        growth: The rate at which errors grow along the log, or 0 unless the model was found to be unstable.
    """

    run: Trajectory
    states: Trajectory
    ahead: int = 0
    growth: float = 0.0


def prediction(model: PortHamiltonian, log: Trajectory, warmup: int, ahead: int | None = None) -> Prediction:
    """Predict the log after its first `warmup` rows. An `ahead` of None is 0 unless the model is unstable.

    Rows that come too early for a forecast get the observer's estimate.
    """
    if ahead:
        return _forecasts(model, log, warmup, ahead, growth_rate(model, log))
    readings = signal_table(log, log)[max(warmup, 1) :]
    try:
        run = free_run(model, first_state(model, log[: max(warmup, 1)]), log)
    except SimulationError:
        if ahead == 0 or readings.isnan().all() or not (growth := growth_rate(model, log)):
            raise
    else:
        misses, swings = readings - signal_table(run, log)[max(warmup, 1) :], readings - readings.nanmean(0)
        follows = misses.square().nansum(0) <= _FOLLOWS**2 * swings.square().nansum(0)
        if ahead == 0 or (follows.all() and not readings.isnan().all()):
            return Prediction(run, run)
        if not (growth := growth_rate(model, log)) or readings.isnan().all():
            return Prediction(run, run, 0, growth)
    rows = min(math.log(_GROWTH) / growth / float(log.t.diff().median()), _FARTHEST * len(log))
    return _forecasts(model, log, warmup, max(round(float(f"{rows:.1e}")), 1), growth)


def instability(names: Names, growth: float) -> str:
    """Return the sentence that says how unstable the model is."""
    unit = names.unit(names.time) or f"units of {names.time}"
    return f"The model is unstable along this log: an error doubles every {math.log(2) / growth:.2g} {unit}."


def growth_rate(model: PortHamiltonian, log: Trajectory) -> float:
    """Return the largest Lyapunov exponent along the observer's estimates if it is clearly positive, or 0."""
    log, n = log[:_ROWS], model.n_states
    length = -(-len(log) // _PIECES)
    if len(origins := np.arange(0, len(log) - length, length)) < 8:
        return 0.0
    try:
        filtered = Filtered(kalman(model), model, log)
        x = filtered.x[origins]
        nudges = _NUDGE * x[:, :n].std(0) + 1e-9 * abs(x[:, :n]).max(0) + 1e-100
        starts = np.concatenate(x[:, None] + np.eye(n + 1, x.shape[1], -1) * np.r_[0, nudges][:, None])
        ends = filtered.forecast(starts, origins.repeat(n + 1), length, slice(-1, None))[:, 0, :n]
    except SimulationError:
        return 0.0
    ends, errors, sizes = ends.reshape(len(x), n + 1, n), np.eye(n), [0.0]
    for transition in (ends[:, 1:] - ends[:, :1]) / nudges:
        size = max(float(np.linalg.norm(errors := errors @ transition)), 1e-300)
        errors /= size
        sizes.append(sizes[-1] + math.log(size))
    first = len(x) // 4
    last = first + int(np.argmax(sizes[first:]))
    if (grown := sizes[last] - sizes[first]) < math.log(_UNSTABLE):
        return 0.0
    return grown / float(log.t[last * length] - log.t[first * length])


def _forecasts(model: PortHamiltonian, log: Trajectory, warmup: int, ahead: int, growth: float) -> Prediction:
    filtered = Filtered(kalman(model), model, log)
    x, origins = filtered.x.copy(), np.arange(warmup, len(filtered.x) - ahead)
    if len(origins):
        x[origins + ahead] = filtered.forecast(x[origins], origins, ahead, slice(-1, None))[:, 0]
    return Prediction(filtered.trajectory(x), filtered.trajectory(filtered.x), ahead, growth)
