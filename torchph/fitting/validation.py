"""The error of a fit's free runs on rows that it was not fitted to."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchph.fitting.evidence import Fit
from torchph.fitting.stages import affordable
from torchph.solvers.levenberg import minimise

_FOLDS = 4
# A held-out run that misses by this many spreads of a signal is lost.
_LOST = 10.0


def cross_validated(fit: Fit) -> ndarray:
    """Leave out each quarter of the rows in turn, refit, and return the runs' errors there.

    They are a geometric mean over the quarters, since one that alone holds some extreme tests a guess beyond
    the data, which the final model is spared.
    """
    error, folds = fit.residual, []
    windows, states = error.windows, error.states
    for unseen in np.arange(len(states)) * _FOLDS // len(states) == np.arange(_FOLDS)[:, None]:
        rest = replace(
            fit, residual=error.on(windows.without(unseen), states).after(fit.weights, fit.vector, None)
        )
        if rest.cost < np.inf:
            rest = minimise(
                rest, iterations=affordable(fit, 12) // _FOLDS or 1, tolerance=0.0, absolute=0.1
            ).point
        runs = replace(rest.residual, windows=windows).after(fit.weights, rest.vector, None)
        squares = np.full(len(error.size), _LOST**2) * windows.seen[unseen].sum(0)
        folds.append(
            (
                squares if runs.shots is None else np.fmin((runs.values[unseen] ** 2).sum(0), squares),
                windows.seen[unseen].sum(0),
            )
        )
    squares, counts = np.moveaxis(folds, 1, 0)
    return np.exp(
        (counts * np.log((squares / counts.clip(1)).clip(1e-300))).sum(0) / counts.sum(0).clip(1) / 2
    )
