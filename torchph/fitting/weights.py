"""The unknown weights of a fit, as one vector of numbers of order one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray

# For each parameter with free entries, their places in the flattened tensor, and the number of each.
Free = Mapping[Any, tuple[ndarray, ndarray]]
# For each port that has such a weight, its number and its unit.
PortWeights = Mapping[int, tuple[int, float]]


class Weights:
    """What a fit needs to know of a model. The P weights fall into groups, each with a Gaussian prior.

    Attributes:
        owner: The group of each weight, shaped (P,).
        precision_limits: The least and the most precision that the evidence may give each group's prior.
        scale: The size of each state, shaped (n,).
        free, delays: Where the weights stand in the model.
        simulator: The model's `Simulator`. Only a fit to logs asks for it.
        charges: What choosing this model costs beforehand in nats, and how often a residual that lasts
            charges it `Noise.penalty`.
        stride: The most that one step may change each weight.
    """

    owner: ndarray
    precision_limits: tuple[ndarray, ndarray]
    scale: ndarray
    free: Free
    delays: PortWeights
    simulator: Any
    charges: tuple[float, float] = (0.0, 0.0)
    stride: ndarray | None = None

    def numbers(self, vector: ndarray) -> ndarray:
        """Return the weights as the simulator takes them."""
        return vector

    def slopes(self, vector: ndarray) -> ndarray | None:
        """Return the derivative of each number in its own weight, or None if all are 1."""
        return None

    def curvature(self, vector: ndarray, gradient: ndarray) -> ndarray:
        """Return a diagonal that the Gauss-Newton matrix lacks, given the misfit's gradient."""
        return np.zeros_like(vector)

    def pins(self, vector: ndarray) -> ndarray:
        """Return rows (g, P) that measure the relative change of each scale that the data leaves free."""
        return np.zeros((0, len(vector)))
