"""Runs under commands that the log did not have. Models agree where the log has shown them the answer."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record, stretches, usual_step
from torchph.data import Trajectory
from torchph.fitting.windows import Windows
from torchph.identification.selection.evidence import Fit

_RUNS, _PIECES = 3, 12


def fresh_runs(fits: Sequence[Fit], stretch: float = 1.0) -> tuple[list[Record], ndarray]:
    """Return some records, and each fit's channels in them (fits, records, T, c), or NaN if it diverges.

    The commands are the log's, first in their own order and then in shuffled pieces. They are stretched
    about their mean.
    """
    records, rng = fits[0].residual.windows.records, np.random.default_rng(0)
    u = np.concatenate([record.u for record in records])
    pieces = np.array_split(u.mean(0) + stretch * (u - u.mean(0)), _PIECES)
    t, orders = usual_step(records) * np.arange(len(u)), [np.arange(_PIECES)]
    orders += [rng.permutation(_PIECES) for _ in range(1, _RUNS)]
    logs = (Trajectory(t=t, u=np.concatenate([pieces[k] for k in order]), z=t) for order in orders)
    fresh = [stretches(log)[0] for log in logs]
    return fresh, np.array([[_run(fit, record) for record in fresh] for fit in fits])


def _run(fit: Fit, record: Record) -> ndarray:
    error = fit.residual
    schedule = Windows.of([record], error.windows.hold, len(record)).batches[0].schedule
    return error.predict(schedule, error.states[:1], error.numbers)[1]
