"""Values for the cells of a log that hold none."""

import numpy as np
import torch
from torch import Tensor

from torchph.data.trajectory import Trajectory


def resampled(t: Tensor, signals: Tensor, times: Tensor, hold: str) -> Tensor:
    """Return the signals at any times, from their readings alone. Shapes: (T,), (T, c), (K,) -> (K, c).

    For hold "zero" a reading lasts until the next, and otherwise a line joins them: a spline would swing
    far across a hole. The first and last readings extend outward. A column with no reading stays NaN.
    """
    result = signals.new_full((len(times), signals.shape[1]), torch.nan)
    for i, column in enumerate(signals.detach().T):
        seen = ~column.isnan()
        if not seen.any():
            continue
        if hold == "zero":
            last = torch.searchsorted(t[seen], times.contiguous(), right=True) - 1
            result[:, i] = column[seen][last.clamp_min(0)]
        else:
            at, knots, values = (value.detach().cpu().numpy() for value in (times, t[seen], column[seen]))
            result[:, i] = result.new_tensor(np.interp(at, knots, values))
    return result


def filled(t: Tensor, signals: Tensor, hold: str) -> Tensor:
    """Return the signals (T, c) with each NaN replaced as `resampled` does it."""
    missing = signals.isnan()
    return torch.where(missing, resampled(t, signals, t, hold), signals) if missing.any() else signals


def with_inputs_filled(log: Trajectory, hold: str) -> Trajectory:
    """Return a single log with its missing inputs filled in. Its readings stay as they are."""
    whole = log[:]
    if log.u is not None:
        whole.u = filled(log.t, log.u, hold)
    return whole
