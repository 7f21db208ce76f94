"""Logs as unbroken stretches of plain numbers, with their angles unwrapped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.holes import guessed, held_between_updates, holes, ticks
from torchph.cleaning.missing import filled, gap_length
from torchph.cleaning.series import numbers
from torchph.data import Trajectory
from torchph.data.angles import unwrapped
from torchph.simulation.holds import held

_EXCERPTS = 4
# A guessed command may move a reading by this share of its noise, or by this share of its spread.
_OF_NOISE, _OF_SPREAD = 0.5, 1e-4
# If more than this share of the steps would be cuts, the clock is uneven and has lost no rows.
_MOST_CUTS = 0.2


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

    `command(hold)` also covers the time before a record that was cut from a longer one, but is only a guess
    before the time `known_from`. Each row stands for `factor` rows of the log with the number `log`. `rows`
    (T,) gives its place there, or −1 for a row that was lost or is an average.
    """

    t: ndarray
    measured: ndarray
    u: ndarray
    command: Callable[[str], Command]
    rows: ndarray
    log: int = 0
    known_from: float = 0.0
    factor: int = 1
    # The rows after which the commands repeat, or 0.
    period: float = 0.0

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Record":
        return replace(
            self, t=self.t[rows], measured=self.measured[rows], u=self.u[rows], rows=self.rows[rows]
        )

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


def unbroken(logs: Sequence[Trajectory], angles: Sequence[int]) -> list[Record]:
    """Return the stretches of the logs whose commands are known, and that have three rows or more."""
    records = (replace(own, log=k) for k, log in enumerate(logs) for own in stretches(log, angles))
    return [record for record in records if len(record) > 2 and np.isfinite(record.measured).any()]


def stretches(log: Trajectory, angles: Sequence[int] = ()) -> list[Record]:
    """Cut a log at its gaps, and wherever a guess at a missing command could show in the readings.

    A gap is a long step, or a long run of missing commands. Rows that an even clock has lost are put back,
    with no readings. A command that is logged less often than the rows holds until its next value.
    """
    t, read = numbers(log.t), torch.from_numpy(numbers(log.x, log.y, log.z))
    measured = unwrapped(read, [i for i in angles if i < log.n_states]).numpy()
    u = held_between_updates(t, numbers(log.x[:, :0], log.u))
    known = np.flatnonzero(np.isfinite(u).all(1))
    parts = np.split(known, np.flatnonzero(np.diff(t[known]) > gap_length(log.t)) + 1) if len(known) else []
    records = []
    for part in parts:
        rows = np.arange(part[0], part[-1] + 1)
        own = t[rows] - t[rows[0]], measured[rows], u[rows], rows
        pieces = _cut(*own, ticks(own[0]))
        records += pieces if len(pieces) <= 1 + _MOST_CUTS * len(rows) else _cut(*own, rows - rows[0])
    return records


def _cut(t: ndarray, measured: ndarray, u: ndarray, rows: ndarray, places: ndarray) -> list[Record]:
    """Spread the rows out to their `places`, and return the records between the holes that matter."""

    def spread_out(values: ndarray, otherwise: float) -> ndarray:
        table = np.full((places[-1] + 1, *values.shape[1:]), otherwise)
        table[places] = values
        return table

    t, given = np.interp(np.arange(places[-1] + 1), places, t), spread_out(u, np.nan)
    u = np.reshape([guessed(t, column) for column in given.T], given.shape[::-1]).T.copy()

    @cache
    def command(hold: str) -> Command:
        if not u.shape[1]:
            return Command(t, np.zeros((len(t), 1, 0)))
        pieces = held(torch.from_numpy(t), torch.from_numpy(u), hold)
        return Command(t, np.array(pieces.numpy(), order="C"))

    whole, unknown = (
        Record(t, spread_out(measured, np.nan), u, command, spread_out(rows, -1)),
        np.zeros(len(t), bool),
    )
    if np.isnan(given).any():
        # In one row, a command as large as its spread moves a reading by about the pace times its own.
        allowed = max(_OF_NOISE * _least_noise(measured), _OF_SPREAD) / pace([whole])
        for column, spread in zip(given.T, mean_and_spread(given)[1], strict=True):
            for hole, error in holes(t, column):
                unknown[hole] |= error > allowed * spread
    edges = np.flatnonzero(np.diff(unknown, prepend=True, append=True)).reshape(-1, 2)
    return [replace(whole[start:stop], known_from=t[start]) for start, stop in edges]


def _least_noise(measured: ndarray) -> float:
    """Return the white noise of the cleanest channel over its spread, from its fourth differences."""
    columns = (column[np.isfinite(column)] for column in measured.T)
    shares = (np.median(abs(np.diff(own, 4))) / own.std() for own in columns if len(own) > 4 and np.ptp(own))
    # They have 70 times the noise's variance, and half of a normal variable is within 0.674 deviations.
    return min(shares, default=0.0) / (0.674 * 70**0.5)


def pace(records: Sequence[Record]) -> float:
    """Return the radians per row of the fastest signal, from how soon it strays from itself."""

    def mean_square(pieces: list[ndarray]) -> ndarray:
        values = np.concatenate(pieces)
        return np.nansum(values**2, 0) / np.isfinite(values).sum(0).clip(1)

    signals = [record.measured for record in records]
    noise = mean_square([np.diff(s, 2, 0) for s in signals]) / 6
    total = mean_square([s - mean_and_spread(s)[0] for s in signals])
    clear = total - noise > 0.2 * total
    lag, longest = 1, max(map(len, signals))
    while clear.any():
        change = mean_square([s[lag:] - s[:-lag] for s in signals if len(s) > lag]) - 2 * noise
        most = float((change[clear] / (total - noise)[clear]).max())
        if most > 0.2 or 3 * lag > longest:
            return max(most, 0.2) ** 0.5 / lag
        lag = max(lag + 1, int(1.3 * lag))
    return 1.0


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
    """Return the records without the readings that answer unknown commands from before them."""
    early = (record.t < record.known_from + min(delay, np.ptp(record.t) / 2) for record in records)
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
