"""Logs as unbroken stretches of plain numbers, with their angles unwrapped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.data import Trajectory
from torchph.data.angles import unwrapped
from torchph.data.derivatives import gap_length
from torchph.data.missing import filled
from torchph.simulation.inputs import interpolate

_EXCERPTS = 4


class Command(NamedTuple):
    """Polynomials `pieces` (K, degree + 1, m), in a θ that runs from 0 at one knot to 1 at the next."""

    knots: ndarray
    pieces: ndarray

    def __call__(self, times: ndarray) -> ndarray:
        """Shapes: (...) -> (..., m). Before the first knot and after the last, u is constant."""
        piece = (np.searchsorted(self.knots, times, "right") - 1).clip(0)
        theta = ((times - self.knots[piece]) / np.diff(self.knots, append=np.inf)[piece]).clip(0)[..., None]
        value = self.pieces[piece, -1]
        for power in range(self.pieces.shape[1] - 2, -1, -1):
            value = value * theta + self.pieces[piece, power]
        return value


@dataclass(frozen=True, eq=False)
class Record:
    """An unbroken stretch of a log. `measured` (T, c) holds x, y and z, and NaN for missing readings.

    `command(hold)` also covers the time before a record that was cut from a longer one. One row here stands
    for `factor` rows of the log.
    """

    t: ndarray
    measured: ndarray
    u: ndarray
    command: Callable[[str], Command]
    factor: int = 1
    # The rows after which the commands repeat, or 0.
    period: float = 0.0

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Record":
        return replace(self, t=self.t[rows], measured=self.measured[rows], u=self.u[rows])

    def arrived(self, hold: str, delay: ndarray) -> ndarray:
        """Return the mean of each command from each row to the next, after the delays (m,)."""
        spans = np.diff(self.t, append=2 * self.t[-1] - self.t[-2])
        times, command = self.t[:, None] + spans[:, None] * (np.arange(4) + 0.5) / 4, self.command(hold)
        return np.reshape(
            [command(times - late)[..., j].mean(1) for j, late in enumerate(delay)], (len(delay), len(self))
        ).T

    def joined(self, otherwise: ndarray | float = 0.0) -> ndarray:
        """Return the readings, with lines across their holes. A channel with none gets `otherwise`."""
        values = filled(torch.from_numpy(self.t), torch.from_numpy(self.measured), "linear").numpy()
        return np.where(np.isnan(values), otherwise, values)


def as_record(log: Trajectory, angles: Sequence[int]) -> Record:
    """Return the log as one stretch. A missing command is taken to be the one before it."""
    t = log.t.detach().cpu().double()
    t = t - t[0]
    signals = [signal.detach().cpu().double() for signal in (log.x, log.y, log.z) if signal is not None]
    measured = unwrapped(torch.cat(signals, 1), [i for i in angles if i < log.n_states])
    u = measured[:, :0] if log.u is None else filled(t, log.u.detach().cpu().double(), "zero")

    @cache
    def command(hold: str) -> Command:
        pieces = interpolate(t, u, hold).coefficients if u.shape[1] else u[:, None]
        return Command(t.numpy(), np.array(pieces.numpy(), order="C"))

    return Record(t.numpy(), measured.numpy(), u.numpy(), command)


def unbroken(logs: Sequence[Trajectory], angles: Sequence[int]) -> list[Record]:
    """Return the stretches between gaps, which are long steps or long runs of missing commands."""
    records = []
    for log in logs:
        known = torch.ones_like(log.t, dtype=torch.bool) if log.u is None else log.u.isfinite().all(1)
        rows = known.nonzero()[:, 0]
        breaks = ((log.t[rows].diff() > gap_length(log.t)).nonzero()[:, 0] + 1).tolist()
        for start, stop in pairwise([0, *breaks, len(rows)]):
            if stop - start > 2:
                records.append(as_record(log[int(rows[start]) : int(rows[stop - 1]) + 1], angles))
    return [record for record in records if np.isfinite(record.measured).any()]


def stacked(records: Sequence[Record]) -> ndarray:
    return np.concatenate([record.measured for record in records])


def usual_step(records: Sequence[Record]) -> float:
    return float(np.median(np.concatenate([np.diff(record.t) for record in records])))


def mean_and_spread(signals: ndarray) -> tuple[ndarray, ndarray]:
    """Return each column's mean and standard deviation, skipping NaN. A column that never varies gets 1."""
    seen = np.isfinite(signals)
    count = seen.sum(0).clip(1)
    mean = np.where(seen, signals, 0).sum(0) / count
    spread = np.sqrt((np.where(seen, signals - mean, 0) ** 2).sum(0) / count)
    return mean, np.where(spread > 1e-12 * abs(mean), spread, np.where(mean != 0, abs(mean), 1.0))


def after_delay(records: Sequence[Record], delay: float) -> list[Record]:
    """Return the records without the readings that answer commands from before the log began."""
    early = (
        record.t < record.command("zero").knots[0] + min(delay, np.ptp(record.t) / 2) for record in records
    )
    return [
        replace(r, measured=np.where(e[:, None], np.nan, r.measured))
        for r, e in zip(records, early, strict=True)
    ]


def excerpt(records: Sequence[Record], most: int) -> list[Record]:
    """Return at most `most` rows, in a few long stretches.

    They hold the largest swings to either side, where a nonlinearity shows, and are otherwise spread evenly.
    """
    total, length = sum(map(len, records)), most // _EXCERPTS
    if total <= most:
        return list(records)
    measured = stacked(records)
    mean, spread = mean_and_spread(measured)
    swings = np.nan_to_num((measured - mean) / spread)
    count = total // length
    edges = np.arange(count + 1) * total // count
    chosen = {
        int(np.searchsorted(edges, row, "right")) - 1
        for row in (swings.max(1).argmax(), swings.min(1).argmin())
    }
    while len(chosen) < min(_EXCERPTS, count):
        chosen.add(max(range(count), key=lambda k: min(abs(k - other) for other in chosen)))
    spans: list[list[int]] = []
    for k in sorted(chosen):
        if k - 1 in chosen:
            spans[-1][1] += length
        else:
            spans.append([edges[k], edges[k] + length])
    return [piece for start, stop in spans for piece in _rows_between(records, start, stop)]


def _rows_between(records: Sequence[Record], start: int, stop: int) -> list[Record]:
    firsts = accumulate(map(len, records), initial=0)
    pieces = (r[max(start - k, 0) : max(stop - k, 0)] for r, k in zip(records, firsts, strict=False))
    return [piece for piece in pieces if len(piece) > 2]
