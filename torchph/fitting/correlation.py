"""Residuals that last: how many independent values they hold, and commands that repeat."""

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

# The correlation with their own past at which commands count as repeated. Few repeat exactly.
_REPEATS = 0.95


def effective_share(values: ndarray, count: float, *, least: float) -> float:
    """Return the effective sample size over `count`, from how long the residual (R, c) remembers itself.

    A model's error lasts for many rows, and a sensor's does not. Any log is worth the `least` values.
    """
    rows = len(values)
    power = (abs(np.fft.rfft(values, 2 * rows, 0)) ** 2).sum(1)
    memory = np.fft.irfft(power)[: max(rows // 4, 2)]
    memory = (memory[1:] / max(memory[0], 1e-300)).clip(-1, 1)
    chance = 3 / values.size**0.5
    drifting = (memory * np.cumprod(memory > chance)).sum()
    ringing = (memory[abs(memory) > chance] ** 2).sum()
    return float(min(max(1 / (1 + 2 * max(drifting, ringing)), least / max(count, 1)), 1.0))


def period(commands: ndarray) -> float:
    """Return the rows after which the commands (T, m) repeat, or 0 if they do not."""
    rows, swings = len(commands), commands - commands.mean(0)
    swings = swings[:, swings.std(0) > 0] / swings.std(0)[swings.std(0) > 0]
    lags = np.arange(round(0.55 * rows))
    products = np.fft.irfft((abs(np.fft.rfft(swings, 2 * rows, 0)) ** 2).sum(1))[lags]
    energy = np.cumsum((swings**2).sum(1))
    likeness = products / np.sqrt(energy[rows - 1 - lags] * (energy[-1] - np.r_[0, energy][lags])).clip(
        1e-300
    )
    # Commands repeat only once they have been something else.
    likeness[np.minimum.accumulate(likeness) > 0] = 0
    if likeness.max(initial=0) < _REPEATS:
        return 0.0
    first = int(np.argmax(likeness > (_REPEATS + likeness.max()) / 2))
    return float(first + likeness[first : first + 1 + first // 4].argmax())


def lagged(signals: ndarray, rows: complex) -> ndarray:
    """Return signals (T, ...) after a first-order lag of so many rows, from zero. A complex lag rings."""
    kept = np.exp(-1 / rows)
    return lfilter([0, 1 - kept], [1, -kept], signals, axis=0)
