"""Turning the bad cells of a log into missing ones."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.commands import unanswered
from torchph.cleaning.faults import SLIGHT, WORTH_A_REFIT, Fault, Kind, merged
from torchph.cleaning.outliers import error_value, far_off, spikes
from torchph.cleaning.repeats import clipped, slow_sensor, stuck_sensor
from torchph.cleaning.series import LEAST_READINGS, Series
from torchph.data import Trajectory
from torchph.data.missing import filled

# Each detector sees what those before it have left. The steps of a slow sensor would pass for jumps.
_DETECTORS: tuple[tuple[Kind, Callable[[Series], ndarray]], ...] = (
    ("outlier", far_off),
    ("slow", slow_sensor),
    ("outlier", error_value),
    ("stuck", stuck_sensor),
    ("outlier", spikes),
    ("clipped", clipped),
)
_GROUPS = {"x": "states", "y": "outputs", "z": "sensors", "u": "inputs"}


def log_faults(logs: Sequence[Trajectory], angles: Sequence[int] = ()) -> list[Fault]:
    """Return the faults that the logs show by themselves. `angles` are the states that may wrap."""
    return merged([fault for number, log in enumerate(logs) for fault in _faults(number, log, angles)])


def missed_readings(logs: Sequence[Trajectory], misses: Sequence[ndarray]) -> list[Fault]:
    """Return the spikes that weigh on a fit, from each log's misses (T, c). A rough signal can hide them."""
    faults, total = [], sum(np.nansum(own**2, 0) for own in misses) + np.zeros(misses[0].shape[1])
    for number, (log, own) in enumerate(zip(logs, misses, strict=True)):
        t, u = _numbers(log.t), _inputs(log)
        for (_, _, name), column, squares in zip(_columns(log, "xyz"), own.T, total, strict=True):
            if len(series := Series(t, column, u)) >= LEAST_READINGS:
                rows = series.rows[spikes(series) & (abs(series.values) > SLIGHT)]
                if (column[rows] ** 2).sum() > WORTH_A_REFIT * squares:
                    faults.append(Fault(number, name, "outlier", rows))
    return faults


def without(logs: Sequence[Trajectory], faults: Sequence[Fault]) -> list[Trajectory]:
    """Return the logs with NaN in the faulty cells. Those that were given stay as they are."""
    logs = [log[:] for log in logs]
    for fault in faults:
        log = logs[fault.log]
        columns = _columns(log, "u" if fault.kind == "command" else "xyz")
        signal, i = next((signal, i) for signal, i, name in columns if name == fault.column)
        table = getattr(log, signal).detach().clone()
        table[torch.from_numpy(fault.rows), i] = torch.nan
        setattr(log, signal, table)
    return logs


def _faults(number: int, log: Trajectory, angles: Sequence[int]) -> Iterator[Fault]:
    t, u, readings = _numbers(log.t), _inputs(log), []
    for signal, i, name in _columns(log, "xyz"):
        column = _numbers(getattr(log, signal)[:, i])
        angle = signal == "x" and i in angles
        for kind, detector in _DETECTORS:
            # A sensor's curve can learn the end of its range, and a prediction should show it.
            if kind == "clipped" and (signal == "z" or angle):
                continue
            series = Series(t, column, u)
            if len(series) < LEAST_READINGS:
                break
            # Unwrapping would hide a wild value, which needs more than a turn to stand apart.
            if angle and (detector is not far_off or np.ptp(series.values) <= 2 * np.pi):
                series.values = np.unwrap(series.values)
            column[rows := series.rows[detector(series)]] = np.nan
            yield Fault(number, name, kind, rows)
        if (seen := np.isfinite(column)).any():
            readings.append(np.interp(t, t[seen], np.unwrap(column[seen]) if angle else column[seen]))
    for _, port, name in _columns(log, "u") if readings else ():
        yield Fault(number, name, "command", unanswered(t, u, port, np.transpose(readings)))


def _columns(log: Trajectory, signals: str) -> Iterator[tuple[str, int, str]]:
    for signal in signals:
        if (table := getattr(log, signal)) is not None:
            for i in range(table.shape[1]):
                yield signal, i, getattr(log.names, _GROUPS[signal])[i]


def _inputs(log: Trajectory) -> ndarray:
    return np.zeros((len(log), 0)) if log.u is None else np.nan_to_num(_numbers(filled(log.t, log.u, "zero")))


def _numbers(tensor: torch.Tensor) -> ndarray:
    return tensor.detach().cpu().double().numpy().copy()
