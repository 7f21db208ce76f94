"""Levenberg–Marquardt on Rosenbrock's valley, whose lowest point is (1, 1)."""

from dataclasses import dataclass, replace
from itertools import pairwise

import pytest
import torch

from torchph.solvers.levenberg import minimise, promised_gain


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
