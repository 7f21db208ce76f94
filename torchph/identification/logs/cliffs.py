"""Whether a model runs away from just outside its data. New commands will take it there sooner or later."""

import numpy as np
import torch
from numpy import ndarray

from torchph.identification.logs.realisation import typical_rows
from torchph.identification.logs.runs import Runs
from torchph.identification.selection.evidence import Fit

# Distances are from the middle of the states' ranges, in half ranges. Runs start at the first, and have
# fallen off a cliff beyond the second.
_START, _FAR = 1.6, 2.6
_ROWS = 60
# Commands are tried at this distance. An input map has a cliff if its values there are beyond the second.
_COMMANDS, _WILD = 1.2, 5.0
# Some rigs do have a cliff, so a model may have one if its error is smaller by this factor.
PRICE = 1.25


def reach(fit: Fit) -> float:
    """Return how far short runs get from beyond each extreme of the states. Above 1, there is a cliff."""
    error: Runs = fit.residual
    library, x = fit.assembly.library, error.states
    # A free swing that is made larger may rightly turn over.
    if not library.m:
        return 0.0
    middle, half = _middle_and_half(x)
    half = half.clip(1e-3 * library.scales.state.numpy())
    starts, spans = np.unique([x.argmin(0), x.argmax(0)]), error.windows.spans
    own = spans[np.searchsorted(spans[:, 1], starts, "right")]
    _, schedule = error.windows.over(np.c_[starts, np.minimum(starts + _ROWS, own[:, 1]), own[:, 2:]])
    runs, _ = error.predict(
        schedule, middle + _START * (x[starts] - middle), fit.assembly.numbers(fit.vector)
    )
    if runs.stopped is not None:
        return np.inf
    far = float((abs(runs.rows[:, : len(half)] - middle) / half).max()) / _FAR
    return max(far, _reach_of_map(fit))


def _reach_of_map(fit: Fit) -> float:
    """A bend can be tuned to the very last command of a range, and be as steep as it likes beyond it."""
    if not any(term.place == "map" and term.nonlinear for term in fit.terms):
        return 0.0
    u = fit.residual.rows[:, fit.order :]
    u, model = u[typical_rows(u)], fit.model
    middle, _ = _middle_and_half(u)
    seen, beyond = (
        model.port_input(torch.from_numpy(middle + k * (u - middle))).numpy() for k in (1.0, _COMMANDS)
    )
    middle, half = _middle_and_half(seen)
    return (
        float((abs(beyond - middle) / half.clip(1e-6 * fit.assembly.library.scales.input.numpy())).max())
        / _WILD
    )


def _middle_and_half(values: ndarray) -> tuple[ndarray, ndarray]:
    return (values.max(0) + values.min(0)) / 2, np.ptp(values, axis=0) / 2


def opens_cliff(fit: Fit, changed: Fit) -> bool:
    """Whether a change of terms gains too little for how much farther it lets the model run."""
    return changed.error * PRICE > fit.error and (far := reach(changed)) > 1 and far > 1.2 * reach(fit)
