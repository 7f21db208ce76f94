"""Cells that are not the signal, and how the user is told of them."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy import ndarray

from torchph.errors import DataWarning
from torchph.model.findings import Repair

Kind = Literal["outlier", "slow", "stuck", "clipped", "command", "sample"]

# Outliers that only a fit's residual shows are worth a second search if they make this share of its squares.
WORTH_A_REFIT = 0.25
# A miss below this share of a signal's size is no outlier, however small the others are.
SLIGHT = 0.05

# For each kind: its cause, what was seen, and what to do.
_WORDS: dict[Kind, tuple[str, str, str]] = {
    "outlier": (
        "outliers",
        "lies far off the signal, like a spike or a logger's error value",
        "Those readings were left out. If they are real, log faster, so that each event spans several rows.",
    ),
    "slow": (
        "held_readings",
        "only repeats its last reading, like a sensor that is slower than the log",
        "The repeats were left out. Log NaN between its updates to say so yourself.",
    ),
    "stuck": (
        "held_readings",
        "stands still while the rig moves, like a sensor that sticks",
        "The repeats were left out. Check the sensor and its link.",
    ),
    "clipped": (
        "clipped",
        "sits at the end of its range",
        "Those readings were left out, so the model may run past that end. Widen the range, or give the "
        "column as a sensor (z, or --sensor) to have the limit learned.",
    ),
    "command": (
        "outliers",
        "lies far off the input, and the readings do not answer it",
        "Those cells count as missing.",
    ),
    "sample": ("outliers", "lies far off the other samples", "Those samples were left out."),
}
# How many ranges of rows, and how many logs, a warning names.
_RANGES_SHOWN, _LOGS_SHOWN = 5, 3


class Fault(NamedTuple):
    """Some `rows` of one column of a log. Samples count as log 0."""

    log: int
    column: str
    kind: Kind
    rows: ndarray

    @property
    def repair(self) -> Repair:
        breaks = np.flatnonzero(np.diff(self.rows) > 1)
        starts, stops = self.rows[np.r_[0, breaks + 1]], self.rows[np.r_[breaks, -1]] + 1
        ranges = tuple(zip(starts.tolist(), stops.tolist(), strict=True))
        return Repair(self.log, self.column, _WORDS[self.kind][0], ranges)


def merged(faults: Sequence[Fault]) -> list[Fault]:
    """Return one fault for each log, column and kind that has any rows."""
    rows: dict[tuple[int, str, Kind], ndarray] = {}
    for log, column, kind, own in faults:
        rows[log, column, kind] = np.union1d(rows.get((log, column, kind), own), own)
    return [Fault(*key, own) for key, own in rows.items() if len(own)]


def fault_warnings(faults: Sequence[Fault], *, several_logs: bool) -> Iterator[DataWarning]:
    """Yield one warning for each column and kind."""
    for column, kind in dict.fromkeys((fault.column, fault.kind) for fault in faults):
        own = [fault for fault in faults if (fault.column, fault.kind) == (column, kind)]
        places = [_rows(fault) + (f" of log {fault.log}" if several_logs else "") for fault in own]
        if len(places) > _LOGS_SHOWN:
            places[_LOGS_SHOWN:] = [f"rows of {len(places) - _LOGS_SHOWN} more log(s)"]
        cause, seen, advice = _WORDS[kind]
        yield DataWarning(f"{column} {seen}, in {'; '.join(places)} (counting from 0). {advice}", cause)


def _rows(fault: Fault) -> str:
    ranges = fault.repair.rows[:_RANGES_SHOWN]
    words = ", ".join(str(start) if stop == start + 1 else f"{start}-{stop - 1}" for start, stop in ranges)
    more = len(fault.rows) - sum(stop - start for start, stop in ranges)
    return f"row{'s' * (len(fault.rows) > 1)} {words}" + (f" and {more} more" if more else "")
