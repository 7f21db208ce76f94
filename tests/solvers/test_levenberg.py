"""Levenberg–Marquardt on Rosenbrock's valley, whose lowest point is (1, 1)."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
import torch

from torchph.solvers.levenberg import least_squares, minimise, promised_gain


@dataclass(frozen=True)
class Valley:
    x: torch.Tensor
    tried: list
    # The model cannot be evaluated below this.
    floor: float = -torch.inf

    @staticmethod
    def residual(x):
        return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    @property
    def cost(self):
        return float(self.residual(self.x).square().sum()) if self.x[1] > self.floor else torch.nan

    def normal(self):
        J = torch.func.jacrev(self.residual)(self.x)
        return J.mT @ J, J.mT @ self.residual(self.x)

    def moved(self, step):
        self.tried.append((self, step * self.normal()[0].diagonal().sqrt()))
        return replace(self, x=self.x + step)


@pytest.mark.parametrize("floor", [-torch.inf, -0.5])
def test_a_step_that_failed_is_not_tried_again_at_much_the_same_length(floor):
    start = Valley(torch.tensor([-1.2, 1.0], dtype=torch.float64), [], floor)
    descent = minimise(start, iterations=100, tolerance=0.0, absolute=1e-14, damping=1e-12)
    assert descent.converged and descent.point.x.tolist() == pytest.approx([1, 1], abs=1e-6)
    retries = [b.norm() / a.norm() for (one, a), (other, b) in pairwise(start.tried) if one is other]
    assert retries and max(retries) < 0.501


def test_the_promised_gain_is_that_of_the_linearised_residual():
    """With as many residuals as unknowns, that is the whole cost."""
    start = Valley(torch.tensor([-1.2, 1.0], dtype=torch.float64), [])
    assert promised_gain(start, 1e-14) == pytest.approx(start.cost)
    assert 0 < promised_gain(start, 1e3) < 0.01 * start.cost


def test_a_descent_that_is_given_up_ends_at_that_step():
    start = Valley(torch.tensor([-1.2, 1.0], dtype=torch.float64), [])
    descent = minimise(start, iterations=100, tolerance=0.0, give_up=lambda point: point.cost < 1)
    assert not descent.converged and descent.history[-1] == descent.point.cost < 1 <= descent.history[-2]


def test_a_curve_is_fitted_as_scipy_fits_it():
    t = np.linspace(0, 3, 40)
    read = 2 * np.exp(-1.5 * t) + np.random.default_rng(0).normal(0, 0.01, 40)

    def residual(x):
        return x[0] * np.exp(-x[1] * t) - read

    def jacobian(x):
        return np.exp(-x[1] * t)[:, None] * np.c_[np.ones(40), -x[0] * t]

    x, cost = least_squares(residual, jacobian, np.array([10.0, 10.0]), tolerance=1e-12)
    best = scipy.optimize.least_squares(residual, [1, 1])
    assert x == pytest.approx(best.x, rel=1e-6) and cost == pytest.approx(2 * best.cost)
