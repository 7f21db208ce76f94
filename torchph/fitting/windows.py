"""A log cut into the windows of multiple shooting, each of which is one run from its own first state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.cleaning.records import Record, stacked
from torchph.compiled import Schedule
from torchph.fitting.lazy import cached_property
from torchph.fitting.prefilter import Prefilter, Whitener

# Windows are worked on in batches of about this many rows, so that long logs need no more memory per step.
_BATCH_ROWS = 2500
# Up to this many rows, a second batch would cost more time than a second core saves.
_LONE_ROWS = 800


class Batch(NamedTuple):
    """Some windows. `window` (T,) numbers each row's window from 0, and `opens` marks their first rows."""

    rows: slice
    schedule: Schedule
    window: ndarray
    opens: ndarray


@dataclass(frozen=True)
class Windows:
    """The records in equal windows of about `length` rows. `measured` (R, c) is what they must match."""

    records: Sequence[Record]
    hold: str
    length: int
    batches: Sequence[Batch]
    measured: ndarray
    prefilter: Prefilter | None = None

    @classmethod
    def of(
        cls,
        records: Sequence[Record],
        hold: str,
        length: int,
        prefilter: Prefilter | None = None,
        cuts: Sequence[int] = (),
    ) -> "Windows":
        """A window also opens at each of the rows `cuts`."""
        commands = {record.command: record.command(hold) for record in records}
        lows = dict(zip(commands, np.cumsum([0, *(len(c.knots) for c in commands.values())]), strict=False))
        degree = max(command.pieces.shape[1] for command in commands.values())
        knots = np.concatenate([command.knots for command in commands.values()])
        padded = (
            np.pad(c.pieces, ((0, 0), (0, degree - c.pieces.shape[1]), (0, 0))) for c in commands.values()
        )
        pieces, t, table, done = np.concatenate(list(padded)), np.concatenate([r.t for r in records]), [], 0
        for record in records:
            count, low = max(1, round(len(record) / length)), lows[record.command]
            edges, high = (
                done + np.arange(count + 1) * len(record) // count,
                low + len(commands[record.command].knots),
            )
            edges = np.union1d(edges, np.clip(cuts, edges[0], edges[-1])).astype(int)
            table.append(np.stack(np.broadcast_arrays(edges[:-1], edges[1:], low, high), 1))
            done += len(record)
        windows, batches = np.concatenate(table), []
        # An even number of batches keeps two cores busy.
        number = windows[:, 0] * max(1 + (done > _LONE_ROWS), 2 * round(done / _BATCH_ROWS / 2)) // done
        for own in np.split(windows, np.flatnonzero(np.diff(number)) + 1):
            rows = slice(own[0, 0], own[-1, 1])
            window = np.repeat(np.arange(len(own)), own[:, 1] - own[:, 0])
            schedule = Schedule(t[rows], knots, pieces, own - [rows.start, rows.start, 0, 0])
            batches.append(Batch(rows, schedule, window, np.diff(window, prepend=-1) > 0))
        return cls(records, hold, length, batches, stacked(records), prefilter)

    @cached_property
    def seen(self) -> ndarray:
        return np.isfinite(self.measured)

    @cached_property
    def opens(self) -> ndarray:
        return np.concatenate([batch.opens for batch in self.batches])

    @cached_property
    def t(self) -> ndarray:
        return np.concatenate([record.t for record in self.records])

    @cached_property
    def trend(self) -> ndarray:
        return self.prefilter.trend(self.t) if self.prefilter else np.zeros_like(self.measured)

    @cached_property
    def spans(self) -> ndarray:
        """The windows (W, 4) as in a `Schedule` over all the rows."""
        return np.concatenate(
            [own.schedule.windows + np.array([1, 1, 0, 0]) * own.rows.start for own in self.batches]
        )

    @cached_property
    def row_by_row(self) -> list[tuple[Schedule, ndarray]]:
        """For each batch, a run to each row from the one before in its window, and the ends of those runs."""
        plans = []
        for batch in self.batches:
            rows = np.r_[batch.rows]
            _, schedule = self.over(
                np.c_[rows - ~batch.opens, rows + 1, batch.schedule.windows[batch.window, 2:]]
            )
            plans.append((schedule, schedule.windows[:, 1] - 1))
        return plans

    def over(self, spans: ndarray) -> tuple[ndarray, Schedule]:
        """Return the rows and the schedule of other runs, which may overlap. They are given like `spans`."""
        lengths, (_, knots, pieces, _) = spans[:, 1] - spans[:, 0], self.batches[0].schedule
        ends = np.cumsum(lengths)
        rows = np.arange(ends[-1]) + np.repeat(spans[:, 1] - ends, lengths)
        return rows, Schedule(self.t[rows], knots, pieces, np.c_[ends - lengths, ends, spans[:, 2:]])

    def filtered(self, batch: Batch, values: ndarray, *, backward: bool = False) -> ndarray:
        """Apply the prefilter, or its transpose, to a batch's values (T, c) or (T, c, P), in place."""
        for channel, whiten in enumerate(self._filters[batch.rows.start] if self.prefilter else ()):
            values[:, channel] = whiten(values[:, channel], backward=backward)
        return values

    @cached_property
    def _filters(self) -> dict[int, list[Whitener]]:
        assert self.prefilter is not None
        return {
            b.rows.start: self.prefilter.on(self.t[b.rows], self.seen[b.rows], b.window) for b in self.batches
        }

    def without(self, rows: ndarray) -> "Windows":
        """Return the same runs, with the readings at some rows unseen."""
        return replace(self, measured=np.where(rows[:, None], np.nan, self.measured))
