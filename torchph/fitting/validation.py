"""The error of a fit's free runs on rows that it was not fitted to."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchph.fitting.evidence import Fit
from torchph.fitting.stages import affordable
from torchph.solvers.levenberg import minimise

FOLDS = 4
# A run that misses by this many spreads of a signal is lost. How far it then goes says nothing more.
LOST = 10.0


def cross_validated(fit: Fit) -> ndarray:
    """Leave out each quarter of the rows in turn, refit, and return the runs' errors there.

    The first states see all rows, as a warm-up would set them.
    """
    error, folds, iterations = fit.residual, [], affordable(fit, 12) // FOLDS or 1
    windows, states = error.windows, error.states
    for unseen in np.arange(len(states)) * FOLDS // len(states) == np.arange(FOLDS)[:, None]:
        without = error.on(windows.without(unseen), states).after(fit.weights, fit.vector, None)
        if (rest := replace(fit, residual=without)).cost < np.inf:
            rest = minimise(rest, iterations=iterations, tolerance=0.0, absolute=0.1).point
        runs = error.started(fit.weights, rest.vector, fit.noise.emphasis, iterations=1)
        counts = windows.seen[unseen].sum(0)
        squares = np.inf if runs.shots is None else (runs.values[unseen] ** 2).sum(0)
        folds.append((np.fmin(squares / counts.clip(1), LOST**2), counts))
    return over_folds(*np.array(folds).swapaxes(0, 1))


def over_folds(means: ndarray, counts: ndarray) -> ndarray:
    """Return each channel's RMS error, from the mean squares of so many misses (folds, c).

    It is a geometric mean, since a fold that alone holds some extreme tests a guess beyond the data, which
    the final model is spared.
    """
    return np.exp((counts * np.log(means.clip(1e-300))).sum(0) / counts.sum(0).clip(1) / 2)
