"""Test inputs and noise."""

import numpy as np
from scipy.signal import butter, lfilter

from benchmarks.simulated.family import Array


def steps(rng: np.random.Generator, rows: int, pace: float) -> Array:
    lengths = np.ceil(pace * rng.uniform(0.5, 2.5, int(2 * rows / pace) + 1)).astype(int)
    return np.repeat(rng.uniform(-1, 1, len(lengths)), lengths)[:rows]


def prbs(rng: np.random.Generator, rows: int, pace: float) -> Array:
    clock = max(1, round(pace / 2))
    return np.repeat(rng.choice([-0.8, 0.8], rows // clock + 1), clock)[:rows]


def multisine(rng: np.random.Generator, rows: int, pace: float) -> Array:
    band = 2 * np.fft.rfftfreq(rows) <= _bandwidth(pace)
    band[0] = False
    return _filling_the_range(np.fft.irfft(band * np.exp(2j * np.pi * rng.random(len(band))), rows))


def filtered_noise(rng: np.random.Generator, rows: int, pace: float) -> Array:
    return _filling_the_range(lfilter(*butter(3, 0.8 * _bandwidth(pace)), rng.standard_normal(rows)))


# Each gives `rows` values within ±1 that change about every `pace` rows.
INPUTS = {kind.__name__: kind for kind in (steps, prbs, multisine, filtered_noise)}
SMOOTH = ("multisine", "filtered_noise")


def coloured_noise(rng: np.random.Generator, rows: int, columns: int, colour: float) -> Array:
    """Return noise of unit variance whose neighbouring rows have the correlation `colour`."""
    white = rng.standard_normal((rows, columns))
    white[1:] *= np.sqrt(1 - colour**2)
    return lfilter([1.0], [1.0, -colour], white, axis=0)


def _bandwidth(pace: float) -> float:
    """As a share of the Nyquist frequency. Beyond the cap, the rows would not describe a smooth input."""
    return min(1.3 / pace, 0.3)


def _filling_the_range(signal: Array) -> Array:
    # A soft limit, since clipping would put corners into a smooth input.
    return np.tanh(0.6 * signal / signal.std())
