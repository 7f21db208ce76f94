"""Rows that were sampled evenly, but stamped late: in bursts, with jitter, or by a coarse clock.

Stamps alone cannot tell that from uneven sampling. The readings can, as they are smooth on the true clock.
"""

import numpy as np
from numpy import ndarray
from scipy.ndimage import grey_opening

from torchph.cleaning.series import LEAST_READINGS

# Stamps that are within this share of a step of an even clock do no harm.
_HARMLESS = 0.02
# The readings must favour the even clock by this many standard errors.
_EVIDENCE = 3.0
# The latency is taken to be at its least once in this many bursts.
_BURSTS = 4
# A lasting rise of the latency by this share of a step is a lost row.
_LOST = 0.75


def even_times(t: ndarray, readings: ndarray) -> ndarray | None:
    """Return the times at which the readings (T, c) were sampled, or None if the stamps are true."""
    steps = np.diff(t)
    if len(t) < LEAST_READINGS or _whole(steps / np.median(steps)):
        return None
    # The last row of a burst has waited least, so those rows give the clock's step.
    ends = np.flatnonzero(steps > _usual_wait(steps) / 2)
    if len(ends) < _BURSTS:
        return None
    counts, spans = np.diff(ends), np.diff(t[ends])
    sound = abs(spans / counts / np.quantile(spans / counts, 0.5, method="lower") - 1) < 0.3
    step, burst = spans[sound].sum() / counts[sound].sum(), int(np.quantile(counts, 0.9))
    latency = grey_opening(t / step - np.arange(len(t)), _BURSTS * (burst + 1), mode="nearest")
    lost = np.floor(np.diff(latency) + 1 - _LOST).clip(0)
    # A latency that drifts can rise as if rows were lost, so the clock is also tried with long pauses only.
    times, plain = (_clock(t, own, ends, step) for own in (lost, lost * (lost > 2 * burst)))
    if burst > 1 and _gains(plain, times, readings, 1).sum() > 0:
        times = plain
    scores = []
    for stride in (2**k for k in range(burst.bit_length())):
        gains = _gains(times, t, readings, stride)
        scores.append(gains.sum() / np.sqrt(stride * (gains @ gains) + 1e-300))
    return times if max(scores, key=abs) > _EVIDENCE else None


def _whole(steps: ndarray) -> bool:
    """Whether all steps are whole numbers of the usual one, but for pauses, and most of them are one."""
    short = steps[steps < 5]
    return bool(len(short) > 0.99 * len(steps) and (abs(short - short.round().clip(1)) < _HARMLESS).all())


def _usual_wait(steps: ndarray) -> float:
    """Return the step in which half of the time has passed, apart from a few pauses."""
    ranked = np.sort(steps)[: len(steps) - min(10, len(steps) // 100 + 1)]
    return float(ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)])


def _clock(t: ndarray, lost: ndarray, ends: ndarray, step: float) -> ndarray:
    """Return even times from t[0], with `lost` rows after each row. The step is fitted to the rows `ends`."""
    _, stretch = np.unique(np.r_[0, lost.cumsum()][ends], return_inverse=True)
    rows, times = (
        v - (np.bincount(stretch, v) / np.bincount(stretch))[stretch] for v in (ends, t[ends] - t[0])
    )
    return t[0] + np.r_[0, (1 + lost).cumsum()] * (rows @ times / (rows @ rows) if rows.any() else step)


def _gains(times: ndarray, rival: ndarray, readings: ndarray, stride: int) -> ndarray:
    """Return by how much each reading is smoother at the `times`, on a scale that plays spikes down."""
    gains = [np.zeros(0)]
    for column in readings.T:
        seen = np.isfinite(column)
        if seen.sum() > 2 * stride:
            own, other = (_bends(clock[seen], column[seen], stride) for clock in (times, rival))
            usual = np.quantile(own + other, 0.75) / 2 + 1e-300
            gains.append(np.log(usual + other) - np.log(usual + own))
    return np.concatenate(gains)


def _bends(t: ndarray, values: ndarray, stride: int) -> ndarray:
    """Return each value's distance from the line through two neighbours, scaled to be the same for noise."""
    before, at, after = np.s_[: -2 * stride], np.s_[stride:-stride], np.s_[2 * stride :]
    share = (t[at] - t[before]) / (t[after] - t[before])
    line = values[before] + share * (values[after] - values[before])
    return abs(values[at] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2)
