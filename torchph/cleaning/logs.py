"""Making a log fit to use: a true clock, readings that do not wrap, and NaN in the bad cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.clock import even_times
from torchph.cleaning.commands import unanswered
from torchph.cleaning.degrees import require_radians
from torchph.cleaning.faults import SLIGHT, WORTH_A_REFIT, Fault, Kind, merged
from torchph.cleaning.missing import filled
from torchph.cleaning.outliers import error_value, far_off, spikes
from torchph.cleaning.repeats import clipped, slow_sensor, stuck_sensor
from torchph.cleaning.series import LEAST_READINGS, Series, numbers
from torchph.cleaning.wraps import on_one_branch, unwrapped, wrap_period
from torchph.data import Trajectory
from torchph.errors import DataWarning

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


class Cleaned(NamedTuple):
    """The mended logs, the cells that were left out, and the range of each reading that wrapped.

    `warnings` tell of the clocks and the wraps. `fault_warnings` gives those of the faults.
    """

    logs: list[Trajectory]
    faults: list[Fault]
    wraps: dict[str, float]
    warnings: list[DataWarning]


def cleaned(logs: Sequence[Trajectory], angles: Sequence[int] = ()) -> Cleaned:
    """Return the logs as a fit should see them. The states `angles` are in radians, and may wrap.

    Raises:
        ValueError: An angle is in degrees, or a reading cannot be unwrapped.
    """
    found = restored(logs, angles)
    logs = [log[:] for log in found.logs]
    for (signal, i, _), name in zip(_columns(logs[0], "xyz"), reading_names(logs[0]), strict=True):
        if name in found.wraps:
            columns = [numbers(getattr(log, signal)[:, i]) for log in logs]
            for log, column in zip(logs, on_one_branch(columns, found.wraps[name]), strict=True):
                _replace(log, signal, i, column)
    faults = log_faults(logs, angles)
    return found._replace(logs=without(logs, faults), faults=faults)


def restored(
    logs: Sequence[Trajectory], angles: Sequence[int] = (), wraps: Mapping[str, float] | None = None
) -> Cleaned:
    """Return the logs on their true clocks and unwrapped from their first readings, with no cell left out.

    `wraps` holds the ranges that are known already, as from a model's summary.
    """
    logs, periods, warnings = [log[:] for log in logs], {}, []
    for number, log in enumerate(logs):
        if (times := even_times(numbers(log.t), readings(log))) is not None:
            log.t, which = log.t.new_tensor(times), f" of log {number}" * (len(logs) > 1)
            message = (
                f"The stamps{which} are uneven, but the readings show that the rows were sampled every "
                f"{np.median(np.diff(times)):.5g} time units. The rows were put on that clock. Give even "
                "times to simulate, too."
            )
            warnings.append(DataWarning(message, "late_stamps"))
    require_radians(logs, angles)
    for (signal, i, _), name in zip(_columns(logs[0], "xyz"), reading_names(logs[0]), strict=True):
        if signal == "x" and i in angles:
            continue
        columns = [(numbers(log.t), numbers(getattr(log, signal)[:, i])) for log in logs]
        if found := not (period := (wraps or {}).get(name, 0.0)) and wrap_period(columns, name):
            message = (
                f"{name} wraps around every {found:.6g}, like an encoder or a counter. It was unwrapped, so "
                "the model's value runs on past that range. If the rig is the same after each turn, give the "
                "column in radians as a state, and declare it an angle (angles=, or --angle)."
            )
            warnings.append(DataWarning(message, "wrapped"))
        if period := period or found:
            periods[name] = period
            for log, (t, column) in zip(logs, columns, strict=True):
                _replace(log, signal, i, unwrapped(t, column, period, name))
    return Cleaned(logs, [], periods, warnings)


def readings(log: Trajectory) -> ndarray:
    """Return x, y and z side by side, shaped (T, c)."""
    return numbers(log.x, log.y, log.z)


def reading_names(log: Trajectory) -> list[str]:
    """Return a different name for each of the `readings`. They are the keys of a summary's tables."""
    states, sensors = log.names.states, log.names.sensors
    outputs = () if log.y is None else log.names.outputs
    return [
        *states,
        *(f"{name} (output)" if name in (*states, *sensors) else name for name in outputs),
        *(f"{name} (sensor)" if name in states else name for name in sensors),
    ]


def log_faults(logs: Sequence[Trajectory], angles: Sequence[int] = ()) -> list[Fault]:
    """Return the faults that the logs show by themselves. `angles` are the states that may wrap."""
    return merged([fault for number, log in enumerate(logs) for fault in _faults(number, log, angles)])


def missed_readings(logs: Sequence[Trajectory], misses: Sequence[ndarray]) -> list[Fault]:
    """Return the spikes that weigh on a fit, from each log's misses (T, c). A rough signal can hide them."""
    faults, total = [], sum(np.nansum(own**2, 0) for own in misses) + np.zeros(misses[0].shape[1])
    for number, (log, own) in enumerate(zip(logs, misses, strict=True)):
        t, u = numbers(log.t), _inputs(log)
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
        # One column may be both a state and an output.
        for signal, i, name in columns:
            if name == fault.column:
                column = numbers(getattr(log, signal)[:, i])
                column[fault.rows] = np.nan
                _replace(log, signal, i, column)
    return logs


def _faults(number: int, log: Trajectory, angles: Sequence[int]) -> Iterator[Fault]:
    t, u, sound = numbers(log.t), _inputs(log), []
    for signal, i, name in _columns(log, "xyz"):
        column = numbers(getattr(log, signal)[:, i])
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
            sound.append(np.interp(t, t[seen], np.unwrap(column[seen]) if angle else column[seen]))
    for _, port, name in _columns(log, "u") if sound else ():
        yield Fault(number, name, "command", unanswered(t, u, port, np.transpose(sound)))


def _columns(log: Trajectory, signals: str) -> Iterator[tuple[str, int, str]]:
    for signal in signals:
        if (table := getattr(log, signal)) is not None:
            for i in range(table.shape[1]):
                yield signal, i, getattr(log.names, _GROUPS[signal])[i]


def _replace(log: Trajectory, signal: str, i: int, column: ndarray) -> None:
    table = getattr(log, signal).detach().clone()
    table[:, i] = table.new_tensor(column)
    setattr(log, signal, table)


def _inputs(log: Trajectory) -> ndarray:
    return np.zeros((len(log), 0)) if log.u is None else np.nan_to_num(numbers(filled(log.t, log.u, "zero")))
