"""When the rows of a delayed input arrive."""

from typing import NamedTuple

import torch
from torch import Tensor

# Times that differ by more than this share of the usual step are distinct, however coarse the clock.
_MOST_ROUNDING = 0.01


class Timetable(NamedTuple):
    """A grid of K times that holds every row's own time, and the time at which it reaches each port.

    Attributes:
        elapsed: The grid, counted from the first row, in float64. Shaped (K,).
        rows: Where the rows' own times stand in it, shaped (T,).
        sent: For each input, the latest row that has arrived, or row 0 before any has. Shaped (K, m).
        theta: How far the input has got from that row to the next, from 0 to 1. Shaped (K, m).
        growth: What theta gains until the grid's next time, shaped (K, m).
    """

    elapsed: Tensor
    rows: Tensor
    sent: Tensor
    theta: Tensor
    growth: Tensor


def timetable(t: Tensor, delay: Tensor) -> Timetable:
    """Return the timetable of rows at the times t (T,) under the delays (m,).

    An arrival that misses another time only by the rounding of t or of the delay is moved onto it. So a
    delay of whole rows adds no time to the grid, and gives each row exactly the value of an earlier one.
    """
    own = t.double() - t[0].double()
    lags, lag_of_input = delay.detach().to(own).unique(return_inverse=True)
    clock_rounding = 2 * torch.finfo(t.dtype).eps * float(t.abs().max())
    most = _MOST_ROUNDING * float(own.diff().median()) if len(t) > 1 else 0.0
    grid, arrivals = own, []
    for lag in lags.tolist():
        # The delay may have been cast to float32 at some time.
        rounding = clock_rounding + torch.finfo(torch.float32).eps * lag
        times = _snapped(own + lag, grid, min(rounding, most))
        grid = torch.cat([grid, times[times < own[-1]]]).unique()
        arrivals.append(times)
    sent, theta, growth = (
        torch.stack(columns, 1)[:, lag_of_input]
        for columns in zip(*(_progress(times, grid) for times in arrivals), strict=True)
    )
    return Timetable(grid, torch.searchsorted(grid, own), sent, theta, growth)


def _snapped(times: Tensor, grid: Tensor, slack: float) -> Tensor:
    after = torch.searchsorted(grid, times).clamp_max(len(grid) - 1)
    left, right = grid[(after - 1).clamp_min(0)], grid[after]
    nearest = torch.where(times - left < right - times, left, right)
    return torch.where((nearest - times).abs() <= slack, nearest, times)


def _progress(arrivals: Tensor, grid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `sent`, `theta` and `growth` for one delay."""
    arrived = torch.searchsorted(arrivals, grid, right=True)
    sent = (arrived - 1).clamp_min(0)
    # Before the first row and after the last, the input stands still.
    forever = arrivals.new_tensor([torch.inf])
    width = torch.cat([forever, arrivals.diff(), forever])[arrived]
    return sent, (grid - arrivals[sent]).clamp_min(0) / width, grid.diff(append=grid[-1:]) / width
