"""The gaps of a log, and values for the cells that hold none."""

import numpy as np
import torch
from torch import Tensor

from torchph.data.trajectory import Trajectory


def gap_length(t: Tensor) -> float:
    """Return the step beyond which a log has a gap, where what the input did is unknown.

    That is five usual steps, or more on a clock that is uneven all along.
    """
    steps = t.diff().numpy(force=True) if len(t) > 1 else [0.0]
    median, long = np.quantile(steps, [0.5, 0.9], method="lower")
    return 5 * float(max(median, long / 2))


def resampled(t: Tensor, signals: Tensor, times: Tensor, hold: str) -> Tensor:
    """Return the signals at any times, from their readings alone. Shapes: (T,), (T, c), (K,) -> (K, c).

    For hold "zero" a reading lasts until the next, and otherwise a line joins them: a spline would swing
    far across a hole. The first and last readings extend outward. A column with no reading stays NaN.
    """
    at, knots, table = (own.numpy(force=True) for own in (times, t, signals))
    result = np.full((len(at), table.shape[1]), np.nan)
    for i, seen in enumerate(~np.isnan(table.T)):
        if seen.any():
            known, values = knots[seen], table[seen, i]
            last = np.searchsorted(known, at, side="right").clip(1) - 1
            result[:, i] = values[last] if hold == "zero" else np.interp(at, known, values)
    return signals.new_tensor(result)


def filled(t: Tensor, signals: Tensor, hold: str) -> Tensor:
    """Return the signals (T, c) with each NaN replaced as `resampled` does it."""
    missing = signals.isnan()
    return torch.where(missing, resampled(t, signals, t, hold), signals) if missing.any() else signals


def with_inputs_filled(log: Trajectory, hold: str) -> Trajectory:
    """Return a single log with its missing inputs filled in. Its readings stay as they are."""
    whole = log[:]
    whole.u = None if log.u is None else filled(log.t, log.u, hold)
    return whole
