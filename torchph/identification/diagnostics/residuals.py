"""What a fit leaves unexplained, row by row, and how much of that is white noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from torchph.cleaning.logs import reading_names
from torchph.cleaning.records import Record
from torchph.cleaning.series import numbers
from torchph.data import Samples, Trajectory
from torchph.identification.diagnostics.regression import MOST_ROWS, standardised
from torchph.identification.samples.cleaning import sample_misses
from torchph.identification.selection.evidence import Fit

# An error below this share of a signal is no reason for doubt.
SMALL = 0.03
# A residual is white if neighbours share less than this of its variance, beyond what chance gives.
_SHARED = 0.2


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """The `misses` (R, c) over the channels' sizes, with NaN for no reading, at the states x and inputs u.

    Attributes:
        errors: Each channel's RMS miss.
        correlation: That of each channel's misses with their neighbours', in time or among the samples.
        held_out: Each channel's RMS error in free runs on held-out rows. Samples have none.
        records: Those of a fit to logs, whose rows the misses follow.
    """

    names: Sequence[str]
    misses: ndarray
    x: ndarray
    u: ndarray
    errors: ndarray
    correlation: ndarray
    held_out: ndarray | None = None
    records: Sequence[Record] = ()

    @property
    def white(self) -> ndarray:
        """The part of each error that neighbours do not share."""
        return self.errors * np.sqrt(1 - abs(self.correlation).clip(max=1))

    def is_white(self) -> ndarray:
        chance = 2 / np.sqrt(np.isfinite(self.misses).sum(0).clip(1))
        return abs(self.correlation) < _SHARED + chance

    def by_log(self, logs: Sequence[Trajectory]) -> list[ndarray]:
        """Return the misses in each log's own rows. Averaged rows are left out."""
        tables, done = [np.full((len(log), len(self.names)), np.nan) for log in logs], 0
        for record in self.records:
            own = record.rows >= 0
            tables[record.log][record.rows[own]] = self.misses[done : done + len(record)][own]
            done += len(record)
        return tables


def log_residuals(fit: Fit, logs: Sequence[Trajectory], held_out: ndarray) -> Residuals:
    windows = fit.residual.windows
    misses = np.where(windows.seen, fit.residual.values, np.nan)
    x, u = np.split(fit.residual.rows, [fit.order], 1)
    seen = (own[np.isfinite(own)] for own in misses.T)
    return Residuals(
        names=reading_names(logs[0]),
        misses=misses,
        x=x,
        u=u,
        errors=fit.errors,
        correlation=np.array([_correlation(own[1:], own[:-1]) for own in seen]),
        held_out=held_out,
        records=windows.records,
    )


def sample_residuals(fit: Fit, samples: Samples, seen: Samples) -> Residuals:
    """`seen` is a spread of the samples. Those that come from a run also have neighbours in their order."""
    misses, in_order = (
        sample_misses(fit.model, own, fit.residual.size) for own in (seen, samples[:MOST_ROWS])
    )
    table, n = numbers(seen.x, seen.u), seen.n_states
    points = torch.from_numpy(standardised(table))
    nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).argmin(1).numpy()
    correlation = [
        max(_correlation(own, own[nearest]), _correlation(run[1:], run[:-1]), 0.0)
        for own, run in zip(misses.T, in_order.T, strict=True)
    ]
    names = samples.names
    return Residuals(
        names=[*(f"d{name}/dt" for name in names.states), *(() if samples.y is None else names.outputs)],
        misses=misses,
        x=table[:, :n],
        u=table[:, n:],
        errors=fit.errors,
        correlation=np.array(correlation),
    )


def _correlation(a: ndarray, b: ndarray) -> float:
    return float(2 * a @ b / max(a @ a + b @ b, 1e-300))
