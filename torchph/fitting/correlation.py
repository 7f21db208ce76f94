"""Residuals that last: how many independent values they hold, and the filter that whitens them."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

# Errors are played down by these factors, and no more, since a free run must get them right too.
_DEPTHS = 12**0.5, 12.0
# A tilt against slow errors, and a notch against those that ring, must leave these shares of their variance.
_TILTED, _NOTCHED = 0.8, 0.6
# A residual rings if it has this many periods. A notch is at most this wide, relative to its frequency.
_MOST_NOTCHES, _PERIODS, _WIDEST = 3, 20, 0.6
# The correlation with their own past at which commands count as repeated. Few repeat exactly.
_REPEATS = 0.95


class Section(NamedTuple):
    """(q − zero) / (q − pole), where q is the shift by one row. A complex one includes its conjugate."""

    zero: complex
    pole: complex

    @property
    def coefficients(self) -> ndarray:
        """The numerator and the denominator (2, 3), by rising powers of 1/q."""
        return np.array([[1, -2 * r.real, abs(r) ** 2] if r.imag else [1, -r.real, 0] for r in self])

    def __call__(self, values: ndarray, axis: int = -1) -> ndarray:
        return lfilter(*self.coefficients[:, : 3 if self.zero.imag else 2], values, axis)


class Prefilter(NamedTuple):
    """Sections in a row."""

    sections: tuple[Section, ...]

    @property
    def notched(self) -> bool:
        return any(section.zero.imag for section in self.sections)

    def __call__(self, values: ndarray, axis: int = -1) -> ndarray:
        for section in self.sections:
            values = section(values, axis)
        return values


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


def whitening(values: ndarray, *, resonant: bool) -> Prefilter | None:
    """Return the prefilter that leaves least of the residual (R, c), or None if it is about white as it is.

    A drift or an unlogged disturbance makes slow errors, which would drown what the quick ones say. Likewise,
    if the rig is `resonant`, a mode that moves with the amplitude makes ringing errors, which drown the rest.
    """
    sections: list[Section] = []
    while resonant and len(sections) < _MOST_NOTCHES and (notch := _best(_notches(values), values, _NOTCHED)):
        sections.append(notch)
        values = notch(values, 0)
    tilts = [
        Section(np.exp(-low), np.exp(-low * ratio))
        for low in np.geomspace(2 / len(values), 0.3, 8)
        for ratio in _DEPTHS
    ]
    sections += filter(None, [_best(tilts, values, _TILTED)])
    return Prefilter(tuple(sections)) if sections else None


def _notches(values: ndarray) -> list[Section]:
    """Return notches at the highest peak of the spectrum, if many of its periods are seen."""
    power = (abs(np.fft.rfft(values, axis=0)) ** 2).sum(1)
    line = 2 * np.pi / len(values)
    if (periods := int(np.convolve(power, np.hanning(9), "same").argmax())) < _PERIODS:
        return []
    peak = line * periods
    return [
        Section(np.exp(-width + 1j * peak), np.exp(-width * ratio + 1j * peak))
        for width in np.geomspace(line, peak / 10, 6)
        for ratio in _DEPTHS
        if width * ratio < peak * _WIDEST
    ]


def _best(options: list[Section], values: ndarray, share: float) -> Section | None:
    left = [float((option(values, 0) ** 2).sum()) for option in options]
    return options[int(np.argmin(left))] if min(left, default=np.inf) < share * (values**2).sum() else None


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
