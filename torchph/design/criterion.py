"""The error that a model is expected to have in use after an experiment: the Bayesian I-criterion.

If the readings are z₀ + S θ + noise, an experiment leaves θ with the covariance P = (I + SᵀS)⁻¹. The
criterion is trace(W P), where θᵀWθ is the mean square error over the uses, plus what an unknown kink adds.
"""

import math

import numpy as np
from numpy import ndarray

from torchph.design.responses import Response, Responses
from torchph.errors import SimulationError
from torchph.model import PortHamiltonian

# How far a design may take a state beyond its range in the uses, as a share of that range.
_MARGIN = 0.25
# How many kinks a rig is taken to have that its model lacks. Each is as large as all the known doubt.
_UNKNOWN_KINKS = 2.0


class Criterion:
    """A function of commands (T, m), for a model that will be used under the commands `uses` (K, T, m)."""

    def __init__(self, model: PortHamiltonian, t: ndarray, uses: ndarray, rng: np.random.Generator) -> None:
        self._responses = Responses(model, t, uses, rng)
        runs = Response(*map(np.concatenate, zip(*map(self._responses, uses), strict=True)))
        margin = _MARGIN * np.ptp(runs.states, axis=0)
        self._low, self._high = runs.states.min(0) - margin, runs.states.max(0) + margin
        doubt, effects = max((runs.S**2).sum(), 1.0), (runs.kinks**2).sum((0, 1))
        self._sizes = np.sqrt(doubt / np.where(effects > 0, effects, np.inf))
        columns = self._columns(runs)
        self._W = np.tensordot(columns, columns, ([0, 1], [0, 1])) / doubt

    def __call__(self, u: ndarray) -> float:
        """Return the mean square error as a share of the present one, or infinity if u is too wild."""
        try:
            run = self._responses(u)
        except SimulationError:
            return math.inf
        if (run.states < self._low).any() or (run.states > self._high).any():
            return math.inf
        F, W, k = self._responses.information(self._columns(run)), self._W, run.S.shape[2]
        # A long log of a clean sensor gives a matrix too ill-conditioned to solve with.
        values, vectors = np.linalg.eigh(F[:k, :k])
        P = vectors / (1 + values.clip(0)) @ vectors.T
        # A kink is told by the part of it that θ cannot imitate. Each is weighed as if it were the only one.
        left = np.r_[-P @ F[:k, k:], np.eye(len(F) - k)]
        precisions = 1 + (F[k:] * left.T).sum(1).clip(0)
        return float((W[:k, :k] * P).sum() + _UNKNOWN_KINKS * np.mean((W @ left * left).sum(0) / precisions))

    def _columns(self, run: Response) -> ndarray:
        return np.dstack([run.S, self._sizes * run.kinks])
