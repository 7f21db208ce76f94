"""Logs made ready to fit: cut at their gaps, with angles unwrapped and oversampling averaged away."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchph.data import Trajectory
from torchph.data.derivatives import gap_length
from torchph.simulation.inputs import Interpolant, interpolate

# Averaging leaves about twenty-five rows in a period of the fastest signal.
_PACE = 0.25
_LEAST_ROWS = 800


@dataclass(frozen=True)
class Record:
    """An unbroken stretch of a log. `measured` (T, c) holds x, then y, and NaN for missing readings.

    `inputs(hold)` is the command at the log's own rate, of which one row here spans `factor` rows.
    """

    t: Tensor
    measured: Tensor
    u: Tensor
    inputs: Callable[[str], Interpolant]
    factor: int = 1

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Record":
        return replace(self, t=self.t[rows], measured=self.measured[rows], u=self.u[rows])


def as_record(log: Trajectory, angles: Sequence[int]) -> Record:
    """Return the log as one stretch. A missing command is taken to be the one before it."""
    t = (log.t - log.t[0]).detach().double()
    measured = (log.x if log.y is None else torch.cat([log.x, log.y], 1)).detach().double().clone()
    for i in angles:
        if i < log.n_states:
            seen = measured[:, i].isfinite()
            measured[seen, i] = measured.new_tensor(np.unwrap(measured[seen, i].cpu().numpy()))
    u = measured[:, :0] if log.u is None else log.u.detach().double()
    row = torch.arange(len(t), device=t.device)[:, None]
    u = u.gather(0, torch.where(u.isfinite(), row, u.isfinite().int().argmax(0)).cummax(0).values)
    return Record(t, measured, u, cache(partial(interpolate, t, u)))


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
    return [record for record in records if record.measured.isfinite().any()]


def pace(records: Sequence[Record]) -> float:
    """Return the radians per row of the fastest signal, from how soon it strays from itself."""

    def mean_square(pieces: list[Tensor]) -> Tensor:
        return torch.cat(pieces).square().nanmean(0)

    signals = [record.measured for record in records]
    noise = mean_square([s.diff(n=2, dim=0) for s in signals]).nan_to_num() / 6
    total = mean_square([s - s.nanmean(0) for s in signals])
    clear = total - noise > 0.2 * total
    lag, longest = 1, max(map(len, signals))
    while clear.any():
        change = (mean_square([s[lag:] - s[:-lag] for s in signals if len(s) > lag]) - 2 * noise) / (
            total - noise
        )
        most = float(change[clear].nan_to_num().max())
        if most > 0.2 or 3 * lag > longest:
            return max(most, 0.2) ** 0.5 / lag
        lag = max(lag + 1, int(1.3 * lag))
    return 1.0


def thinned(records: Sequence[Record]) -> list[Record]:
    """Average blocks of rows where the log is far finer than its motion."""
    factor = min(
        int(_PACE / pace(records)), sum(map(len, records)) // _LEAST_ROWS, max(map(len, records)) // 20
    )
    return list(records) if factor < 2 else [_averaged(r, factor) for r in records if len(r) >= 3 * factor]


def rows_between(records: Sequence[Record], start: int, stop: int) -> list[Record]:
    """Return the rows from start to stop, counted through all the records."""
    firsts = accumulate(map(len, records), initial=0)
    pieces = (r[max(start - k, 0) : max(stop - k, 0)] for r, k in zip(records, firsts, strict=False))
    return [piece for piece in pieces if len(piece) > 2]


def thinly_spread(records: Sequence[Record], most: int) -> list[Record]:
    """Return at most `most` rows, as a few stretches spread evenly over the records."""
    total, count = sum(map(len, records)), 4
    if total <= most:
        return list(records)
    starts = (k * (total - most // count) // (count - 1) for k in range(count))
    return [piece for start in starts for piece in rows_between(records, start, start + most // count)]


def filled(t: Tensor, signals: Tensor, otherwise: Tensor) -> Tensor:
    """Join each column's readings by straight lines. A column with none takes its value in `otherwise`."""
    result = signals.clone()
    for i in signals.isnan().any(0).nonzero()[:, 0].tolist():
        seen = signals[:, i].isfinite()
        known = t[seen].cpu().numpy(), signals[seen, i].cpu().numpy()
        result[:, i] = t.new_tensor(np.interp(t.cpu().numpy(), *known)) if seen.any() else otherwise[i]
    return result


def _averaged(record: Record, factor: int) -> Record:
    def blocks(signal: Tensor) -> Tensor:
        return signal[: len(signal) // factor * factor].unflatten(0, (-1, factor))

    t = blocks(record.t).mean(1)
    mean = blocks(filled(record.t, record.measured, record.measured[0])).mean(1)
    # A block's mean exceeds the value at its middle by half the curvature times the variance of its times.
    curvature = 2 * (mean.diff(dim=0) / t.diff()[:, None]).diff(dim=0) / (t[2:] - t[:-2])[:, None]
    curvature = torch.cat([curvature[:1], curvature, curvature[-1:]])
    measured = mean - curvature * blocks(record.t).var(1, correction=0)[:, None] / 2
    measured[blocks(record.measured).isnan().all(1)] = torch.nan
    return replace(record, t=t, measured=measured, u=blocks(record.u).mean(1), factor=factor)
