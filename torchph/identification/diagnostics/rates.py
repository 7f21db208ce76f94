"""A state that is the rate of another, but is logged early or late, as after a difference or a filter."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.data import Trajectory
from torchph.data.angles import unwrapped
from torchph.errors import DataWarning

_ROWS = 100, 20_000
# A rate integrates to its position within this share.
_GAIN = 0.005
# The lags that are reported, in rows. Much more than that is a lag of the rig's own.
_LAGS = 0.1, 3.0
# The lag must leave at most these shares of the mismatch without it, and of that with a true loss instead.
# In a free swing the two look alike, and so small a loss beside an exact rate is seldom true.
_OF_PLAIN, _OF_LOSS = 0.5, 1.25


class Lag(NamedTuple):
    """The state `rate` is the rate of the state `position`, logged later by a `time`, or so many `rows`."""

    position: int
    rate: int
    time: float
    rows: float

    def warning(self, names: Sequence[str]) -> DataWarning:
        return DataWarning(
            f"{names[self.rate]} is the rate of {names[self.position]}, but seems logged "
            f"{abs(self.time):.2g} time units ({abs(self.rows):.2g} rows) "
            f"{'late' if self.time > 0 else 'early'}. The model needs extra terms to imitate that. Shift the "
            "column by that time, or leave it out and give one more hidden state.",
            "lagging_rate",
        )


def lagging_rates(logs: Sequence[Trajectory], angles: Sequence[int]) -> Iterator[Lag]:
    log = max(logs, key=len)[: _ROWS[1]]
    if len(log) < _ROWS[0] or log.n_states < 2:
        return
    t = log.t.detach().cpu().double().numpy()
    x = unwrapped(log.x.detach().cpu().double(), [i for i in angles if i < log.n_states]).numpy()
    step = float(np.median(np.diff(t)))
    # A row across a gap says nothing of the integral.
    areas = np.where(np.diff(t)[:, None] < 3 * step, (x[1:] + x[:-1]) / 2 * np.diff(t)[:, None], np.nan)
    for a, b in permutations(range(log.n_states), 2):
        lag = _lag(np.c_[np.diff(x[:, [a, b]], axis=0), areas[:, [b, a]]])
        if _LAGS[0] < abs(lag) / step < _LAGS[1]:
            yield Lag(a, b, lag, lag / step)


def _lag(steps: ndarray) -> float:
    """Return the rate's lag, or 0. The columns are Δposition, Δrate, ∫rate and ∫position over each row."""
    steps = steps[np.isfinite(steps).all(1)]
    if len(steps) < _ROWS[0] // 2 or not steps[:, 2].any():
        return 0.0
    steps = steps / abs(steps[:, [0, 2]]).max()
    # Over about a radian of the motion, the lag stands out best from the noise.
    radian = np.cumsum(steps[:, 0]).std() / max(np.sqrt((steps[:, 2] ** 2).mean()), 1e-100)
    span = int(np.clip(radian, 1, len(steps) / 20))
    totals = steps.cumsum(0)
    rise, change, area, held = (totals[span:] - totals[:-span]).T
    if (rise - area).std() >= 0.5 * rise.std():
        return 0.0

    def fitted(*more: ndarray) -> tuple[ndarray, float]:
        design = np.column_stack([area, *more, np.ones_like(area)])
        size = abs(design).max(0) + 1e-300
        weights = np.linalg.lstsq(design / size, rise, rcond=None)[0] / size
        return weights, float((rise - design @ weights).std())

    (gain, lag, _), left = fitted(change)
    clear = left < min(_OF_PLAIN * fitted()[1], _OF_LOSS * fitted(held)[1])
    return float(lag) if clear and abs(gain - 1) < _GAIN else 0.0
