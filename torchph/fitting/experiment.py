"""Logs as the fit of a given model sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from torchph.cleaning.faults import fault_warnings
from torchph.cleaning.logs import Cleaned, cleaned, reading_names
from torchph.cleaning.records import Record, after_delay, excerpt, mean_and_spread, pace, stacked, unbroken
from torchph.data import Names, Trajectory
from torchph.data.matching import matched
from torchph.data.names import is_numbered
from torchph.data.trajectory import as_logs
from torchph.errors import DataWarning
from torchph.fitting.correlation import period
from torchph.model import PortHamiltonian

# A first look sees this many radians of the fastest motion, within these numbers of rows.
_RADIANS, _FIRST_ROWS = 600, (3600, 12_000)


@dataclass(frozen=True)
class Experiment:
    """Clean records, whose columns are only the signals that were read.

    Attributes:
        names: The model's names, with the logs' own wherever the model has mere numbers.
        channels: The place of each column among the model's x, y and z, laid end to end.
        labels: The name of each column in a summary.
        size: The spread of each column.
        pace: The radians per row of the fastest one.
    """

    found: Cleaned
    records: Sequence[Record]
    names: Names
    angles: Sequence[int]
    channels: Sequence[int]
    labels: Sequence[str]
    size: ndarray
    pace: float

    @classmethod
    def of(cls, model: PortHamiltonian, data: Trajectory | Sequence[Trajectory]) -> "Experiment":
        logs, n, m = as_logs(data), model.n_states, model.n_inputs
        names = _adopted(model.names, logs[0])
        logs = [matched(log, names) for log in logs]
        angles = model.angles
        found, first = cleaned(logs, [i for i in angles if i < logs[0].n_states]), logs[0]
        # A delay may be a guess that is too short.
        records = after_delay(unbroken(found.logs, angles), 2 * max(model.delay.tolist(), default=0.0))
        if not records or not (read := np.isfinite(stacked(records)).sum(0) > 2).any():
            raise ValueError("The log has no three rows in a row with known inputs and a reading to fit.")
        records = [replace(own, measured=own.measured[:, read], period=period(own.u)) for own in records]
        places = np.r_[: first.n_states, n : n + m * (first.y is not None), n + m : n + m + first.n_sensors]
        return cls(
            found,
            records,
            replace(names, units=first.names.units, dt=first.names.dt or names.dt),
            angles,
            places[read].tolist(),
            [label for label, seen in zip(reading_names(first), read, strict=True) if seen],
            mean_and_spread(stacked(records))[1],
            pace(records),
        )

    @property
    def with_y(self) -> bool:
        return any(0 <= place - len(self.names.states) < len(self.names.inputs) for place in self.channels)

    @property
    def doubts(self) -> list[DataWarning]:
        """What cleaning found in the logs."""
        found = self.found
        return [*found.warnings, *fault_warnings(found.faults, several_logs=len(found.logs) > 1)]

    @property
    def rows(self) -> int:
        return sum(map(len, self.records))


def first_look(records: Sequence[Record], pace: float) -> list[Record]:
    """Return enough of the records to find a model by. The rest of a long log only refines it."""
    return excerpt(records, int(np.clip(_RADIANS / pace, *_FIRST_ROWS)))


def _adopted(names: Names, log: Trajectory) -> Names:
    """Return the names with the log's own in place of mere numbers, where the log has the whole group."""
    groups = {}
    for group in ("states", "inputs", "outputs", "sensors"):
        own, given = getattr(names, group), getattr(log.names, group)
        whole = len(given) == len(own) or (group == "states" and len(given) < len(own))
        if is_numbered(names, group) and whole and not set(given) & set(own[len(given) :]):
            groups[group] = (*given, *own[len(given) :])
    unnamed = names.time == "t" and not names.unit("t")
    return replace(names, time=log.names.time if unnamed else names.time, **groups)  # type: ignore[arg-type]
