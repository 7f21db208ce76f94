"""Whether a model runs away from just outside its data. New commands will take it there sooner or later."""

import numpy as np

from torchph.identification.logs.shooting import Shooting
from torchph.identification.selection.evidence import Fit

# Distances are from the middle of the states' ranges, in half ranges. Runs start at the first, and have
# fallen off a cliff beyond the second.
_START, _FAR = 1.6, 2.6
_ROWS = 60
# Some rigs do have a cliff, so a model may have one if its error is smaller by this factor.
PRICE = 1.25


def reach(fit: Fit) -> float:
    """Return how far short runs get from beyond each extreme of the states. Above 1, there is a cliff."""
    error: Shooting = fit.residual
    library, x = fit.assembly.library, error.states
    # A free swing that is made larger may rightly turn over.
    if not library.m:
        return 0.0
    middle, half = (
        (x.max(0) + x.min(0)) / 2,
        np.maximum(np.ptp(x, axis=0) / 2, 1e-3 * library.scales.state.numpy()),
    )
    starts, spans = np.unique([x.argmin(0), x.argmax(0)]), error.windows.spans
    own = spans[np.searchsorted(spans[:, 1], starts, "right")]
    _, schedule = error.windows.over(np.c_[starts, np.minimum(starts + _ROWS, own[:, 1]), own[:, 2:]])
    runs, _ = error.predict(
        schedule, middle + _START * (x[starts] - middle), fit.assembly.weights(fit.vector)
    )
    if runs.stopped is not None:
        return np.inf
    return float((abs(runs.rows[:, : len(half)] - middle) / half).max()) / _FAR


def opens_cliff(fit: Fit, changed: Fit) -> bool:
    """Whether a change of terms gains too little for how much farther it lets the model run."""
    return changed.error * PRICE > fit.error and (far := reach(changed)) > 1 and far > 1.2 * reach(fit)
