"""The first state of a test run, from its warm-up and from what the training run showed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.simulated.family import Array


class Prior(NamedTuple):
    """States lie about mean + root · N(0, I). Errors have this spread, and correlation between rows."""

    mean: Array
    root: Array
    spread: Array
    colour: Array


def training_prior(states: Array, errors: Array) -> Prior:
    """Shapes: (T, n) and (T, k). The states' spread is doubled, since a test may start elsewhere."""
    _, sizes, directions = np.linalg.svd(states - states.mean(0), full_matrices=False)
    power = np.mean(errors**2, 0) + np.finfo(float).tiny
    colour = np.clip(np.mean(errors[1:] * errors[:-1], 0) / power, 0, 0.99)
    return Prior(states.mean(0), 2 * directions.T * sizes / np.sqrt(len(states)), np.sqrt(power), colour)


def first_state(errors: Callable[[Array], Array], prior: Prior, guess: Array | None = None) -> Array:
    """Return the most probable state, given `errors(state)` (T, k) over the warm-up."""

    def residuals(unit: Array) -> Array:
        error = errors(prior.mean + prior.root @ unit) / prior.spread
        fresh = (error[1:] - prior.colour * error[:-1]) / np.sqrt(1 - prior.colour**2)
        return np.concatenate([error[:1].ravel(), fresh.ravel(), unit])

    start = np.zeros(len(prior.mean)) if guess is None else np.linalg.pinv(prior.root) @ (guess - prior.mean)
    return prior.mean + prior.root @ least_squares(residuals, start).x
