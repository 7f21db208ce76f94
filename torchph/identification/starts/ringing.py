"""A mode that a fit lacks, found where its residual rings in answer to a command."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

# The damping ratios that are tried. Frequencies are tried as far apart as each one's peak is wide.
_DAMPINGS = (0.01, 0.04, 0.15)
# A mode needs this many periods in the log, and this many rows in a period.
_PERIODS, _ROWS = 10, 2.5
# It must explain this share of the residual's variance.
_SHARE = 0.25
# A peak is searched for within this many of its half widths, beyond which it holds next to nothing.
_SKIRT = 20


class Ringing(NamedTuple):
    """The mode's pole, per row, and the command that drives it."""

    pole: complex
    port: int


def ringing(residual: ndarray, commands: ndarray) -> Ringing | None:
    """Return the mode whose response to one of the commands (R, m) explains most of the residual (R, c)."""
    rows = len(residual)
    misses, inputs = (np.fft.rfft(own - own.mean(0), axis=0) for own in (residual, commands))
    speeds = 2 * np.pi * np.arange(len(misses)) / rows
    cross, power = misses[:, :, None] * inputs[:, None].conj(), abs(inputs) ** 2
    best, most = None, _SHARE * float((abs(misses) ** 2).sum())
    for damping in _DAMPINGS if commands.size else ():
        for speed in 2 * np.pi * np.exp(np.arange(np.log(_PERIODS / rows), -np.log(_ROWS), damping)):
            # A peak narrower than the spectrum's lines would fit any one line of any residual.
            if (width := damping * speed) < speeds[1]:
                continue
            near = slice(*np.searchsorted(speeds, [speed - _SKIRT * width, speed + _SKIRT * width]))
            gain = 1 / (width + 1j * (speeds[near] - speed))
            along = np.einsum("f,fcm->cm", gain.conj(), cross[near])
            explained = (abs(along) ** 2).sum(0) / (abs(gain) ** 2 @ power[near]).clip(1e-300)
            if explained.max() > most:
                best, most = Ringing(complex(-width, speed), int(explained.argmax())), explained.max()
    return best
