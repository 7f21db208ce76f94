"""Whether a log began with the rig at rest.

A short warm-up cannot tell a slow lag from the level of a store, and in a rig at rest no lag is typical.
"""

import warnings

import numpy as np
import torch
from numpy import ndarray
from scipy.special import expit

from torchph.data import Trajectory
from torchph.errors import DataWarning, SimulationError
from torchph.estimation.first_states import Misses, most_probable, surprise
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

# A state at rest moves at about this share of its usual speed.
_STILL = 0.03
# Its motion is judged between these rows, since a quick mode may have felt the first command already.
_ROWS = np.array([0.0, 2.0, 3.0])


def trial_run(model: PortHamiltonian, states: ndarray, t: ndarray, u: ndarray | None) -> Trajectory | None:
    """Return the runs from guessed states, wherever they stray, or None if one fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return simulate(model, states, t, u)
    except SimulationError:
        return None


def weighed_with_rest(
    model: PortHamiltonian,
    misses: Misses,
    guess: ndarray,
    usual: tuple[ndarray, ndarray],
    prior: ndarray,
    size: ndarray,
    step: float,
) -> ndarray:
    """Return the mean of the guess (1, n) and of the best state at rest, by how well each explains the rows.

    Both are equally likely beforehand. At rest, the commands were zero. `usual` holds typical states (N, n)
    and commands (N, m), and `step` is the time between rows. For the others, see `most_probable`.
    """
    flows = model(*(torch.from_numpy(own).to(model.output_offset) for own in usual)).cpu().numpy()
    allowed, mean = _STILL * step * np.sqrt((flows**2).mean(0)) + 1e-300, usual[0].mean(0)

    def motion(states: ndarray) -> ndarray:
        if (run := trial_run(model, states, step * _ROWS, np.zeros((len(_ROWS), model.n_inputs)))) is None:
            return np.full(states.shape, np.nan)
        return (run.x[..., 2, :] - run.x[..., 1, :]).cpu().numpy() / allowed

    def both(states: ndarray) -> ndarray:
        return np.concatenate([misses(states), motion(states)], -1)

    def cost(given: Misses, x: ndarray) -> float:
        return surprise(given, x, mean, prior, size)

    rest, _ = most_probable(both, guess, mean, prior, size, 6)
    # A model that never rests, or fails on the way there, has no such start.
    if not (abs(motion(rest)) < 1 / _STILL / 3).all():
        return guess
    any_rest, _ = most_probable(motion, rest, mean, prior, size, 6)
    resting = cost(both, rest) - cost(motion, any_rest)
    moving = cost(misses, guess) - cost(lambda states: states[..., :0], mean[None])
    return guess + expit((moving - resting) / 2) * (rest - guess)
