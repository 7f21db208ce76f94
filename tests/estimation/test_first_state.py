"""What a warm-up says about the first state, against Gaussian formulas."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchph as ph
from torchph.estimation.first_states import most_probable, surprise
from torchph.estimation.memory import discounted
from torchph.estimation.rest import weighed_with_rest

LAG, NOISE, T = 0.01, 0.01, np.arange(20.0)


def test_discounted_misses_have_the_length_that_their_covariance_gives():
    rng = np.random.default_rng(0)
    misses, patterns = rng.normal(size=(3, 12)), rng.normal(size=(2, 12))
    expected = misses @ np.linalg.inv(np.eye(12) + patterns.T @ patterns) @ misses.T
    assert discounted(misses, patterns) @ discounted(misses, patterns).T == pytest.approx(expected)


def test_surprise_is_the_marginal_likelihood_of_a_linear_model():
    rng = np.random.default_rng(0)
    A, b, prior, mean = rng.normal(size=(6, 2)), rng.normal(size=6), np.diag([2.0, 0.5]), np.ones(2)
    given = mean, prior, np.ones(2)
    x, _ = most_probable(lambda x: x @ A.T - b, mean[None], *given, 5)
    found = surprise(lambda x: x @ A.T - b, x, *given) - surprise(lambda x: x[..., :0], mean[None], *given)
    density = stats.multivariate_normal(A @ mean, np.eye(6) + A @ np.linalg.inv(prior**2) @ A.T)
    assert found == pytest.approx(-2 * density.logpdf(b) - 6 * np.log(2 * np.pi), rel=1e-6)


def estimates(first):
    """A store and a slow lag are read as their sum. Return the typical guess, and that weighed with rest."""
    eye = torch.eye(2, dtype=torch.float64)
    model = ph.PortHamiltonian(
        2, 1, H=lambda x: x.square().sum(-1) / 2, J=0 * eye, R=[[0, 0], [0, LAG]], G=[[1e-3], [LAG]]
    )
    rng, shown = np.random.default_rng(0), np.c_[np.ones(len(T)), np.exp(-LAG * T)]
    x, u = rng.normal([0, -0.1], [1, 0.05], (200, 2)), rng.normal(-0.1, 0.2, (200, 1))
    prior, size = np.diag(1 / x.std(0)), x.std(0)

    def misses(states):
        return (states - first) @ shown.T / NOISE

    guess, _ = most_probable(misses, x[:1], x.mean(0), prior, size, 5)
    with torch.no_grad():
        return guess[0], weighed_with_rest(model, misses, guess, (x, u), prior, size, 1.0)[0]


def test_a_rig_at_rest_has_its_level_put_down_to_the_store_and_not_to_the_lag():
    typical, weighed = estimates(np.array([0.5, 0.0]))
    assert abs(weighed[0] - 0.5) < 0.6 * abs(typical[0] - 0.5)


def test_a_lag_that_is_seen_to_decay_is_not_put_to_rest():
    typical, weighed = estimates(np.array([0.5, -0.5]))
    assert weighed == pytest.approx(typical, abs=1e-3)
