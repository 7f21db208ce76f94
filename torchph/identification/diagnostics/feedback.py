"""Inputs that are a function of the readings, so that the plant cannot be told from its controller."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.logs import readings
from torchph.cleaning.series import numbers
from torchph.data import Samples, Trajectory
from torchph.errors import DataWarning
from torchph.identification.diagnostics.regression import MOST_ROWS, powers, standardised, unexplained
from torchph.identification.diagnostics.signals import earlier
from torchph.model.findings import listing

# An input that the states explain but for this share has no part of its own that stands above their noise.
_OWN_SHARE = 0.03
# A sensor can follow its input closely too, but only a controller copies the sensor's noise so exactly.
_EXACT = 0.001
# Powers are tried for up to this many states.
_FEW_STATES = 4
# An input that is at its limits in this share of the rows saturates, and is judged by the others.
_SATURATED = 0.02
# The rows that a controller may look back.
_MEMORY = 2
# The correlation of signs from which a command answers a residual.
_ANSWERS = 0.6


def feedback_in_samples(samples: Samples) -> Iterator[DataWarning]:
    if samples.u is not None:
        x = numbers(samples.x)
        yield from _warning(samples.names.inputs, [_of_states(u, x) for u in numbers(samples.u).T], "states")


def feedback_in_logs(logs: Sequence[Trajectory]) -> Iterator[DataWarning]:
    """Yield a warning if an input is a function of the readings in its row, or in the one before."""
    if logs[0].u is None:
        return
    n = logs[0].n_states
    tables = [np.vstack([earlier(readings(log), lag) for log in logs]) for lag in (0, 1)]
    closed = [
        any(_of_states(u, table[:, :n]) or unexplained(_unsaturated(u), table) < _EXACT for table in tables)
        for u in np.vstack([numbers(log.u) for log in logs]).T
    ]
    yield from _warning(logs[0].names.inputs, closed, "readings")


def controller_with_memory(logs: Sequence[Trajectory], error: float) -> Iterator[DataWarning]:
    """Yield a warning if an input is exactly a PID law of the readings, whose fit left this `error`.

    Without noise, the inverse of the plant would give the input just as exactly.
    """
    if logs[0].u is None or error < 2 * _EXACT:
        return
    tables = []
    for number, log in enumerate(logs):
        read, t = readings(log), numbers(log.t[:, None] - log.t[0])
        integral = np.nancumsum(read * np.diff(t, axis=0, prepend=0), 0)
        own = np.broadcast_to(np.arange(len(logs)) == number, (len(log), len(logs)))
        rows = slice(MOST_ROWS)
        parts = [numbers(log.u), *(earlier(read, lag) for lag in range(_MEMORY + 1)), integral, t, own]
        tables.append(np.hstack([part[rows] for part in parts]))
    u, table = np.split(np.vstack(tables), [logs[0].n_inputs], 1)
    closed = [unexplained(_unsaturated(column), table) < _EXACT for column in u.T]
    yield from _warning(logs[0].names.inputs, closed, "readings and their past")


def under_feedback(u: ndarray, misses: ndarray) -> bool:
    """Whether a command answers what a model's free run misses in its row, or in the one before.

    Signs are compared, since a few steps of the set point would outweigh all the other rows.
    """
    du, dz = (np.sign(np.diff(own, 2, axis=0)) for own in (u, misses))
    return bool((abs(np.r_[du.T @ dz, du[1:].T @ dz[:-1]]) > _ANSWERS * len(du)).any())


def _of_states(u: ndarray, x: ndarray) -> bool:
    u = _unsaturated(u)
    rows = np.flatnonzero(np.isfinite(u + x.sum(1)))
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    degrees = (1, 3) if x.shape[1] <= _FEW_STATES else (1,)
    return bool(x.shape[1] and len(rows)) and any(
        unexplained(u[rows], powers(standardised(x[rows]), degree)) < _OWN_SHARE for degree in degrees
    )


def _unsaturated(u: ndarray) -> ndarray:
    """Steps to a few levels have no row between their limits to spare, and stay as they are."""
    limits = (u == np.fmin.reduce(u)) | (u == np.fmax.reduce(u))
    varied = len(np.unique(u[~limits])) > (~limits).sum() / 2
    return np.where(limits, np.nan, u) if varied and limits.mean() > _SATURATED else u


def _warning(inputs: Sequence[str], closed: Sequence[bool], what: str) -> Iterator[DataWarning]:
    if names := [name for name, own in zip(inputs, closed, strict=True) if own]:
        yield DataWarning(
            f"{listing(names)} {'is' if len(names) == 1 else 'are'} a function of the {what}, as under "
            "feedback with a fixed set point. The plant cannot be told from its controller, so the model may "
            "hold for this loop only. Move the set point, or add a test signal to the input.",
            "closed_loop",
        )
