"""What a warm-up says about the first state, against Gaussian formulas."""

import numpy as np
import pytest
import torch
from scipy import signal, stats

import torchph as ph
from torchph.estimation.first_state import Prior, most_probable, weighed_with_rest
from torchph.estimation.memory import discounted

LAG, NOISE, T = 0.01, 0.01, np.arange(20.0)


def test_discounted_misses_have_the_length_that_their_covariance_gives():
    rng = np.random.default_rng(0)
    misses, patterns = rng.normal(size=(3, 12)), rng.normal(size=(2, 12))
    expected = misses @ np.linalg.inv(np.eye(12) + patterns.T @ patterns) @ misses.T
    assert discounted(misses, patterns) @ discounted(misses, patterns).T == pytest.approx(expected)


def test_surprise_is_the_marginal_likelihood_of_a_linear_model():
    rng = np.random.default_rng(0)
    A, b, prior, mean = rng.normal(size=(6, 2)), rng.normal(size=6), np.diag([2.0, 0.5]), np.ones(2)
    given = mean[None], Prior(mean, prior, np.ones(2)), 5
    found = most_probable(lambda x: x @ A.T - b, *given).surprise()
    found = (found - most_probable(lambda x: x[..., :0], *given).surprise()).item()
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
    prior = Prior(x.mean(0), np.diag(1 / x.std(0)), x.std(0))

    def misses(states):
        return (states - first) @ shown.T / NOISE

    guess = most_probable(misses, x[:1], prior, 5).x
    with torch.no_grad():
        return guess[0], weighed_with_rest(model, misses, guess, prior, (x, u), 1.0)[0]


def test_a_rig_at_rest_has_its_level_put_down_to_the_store_and_not_to_the_lag():
    typical, weighed = estimates(np.array([0.5, 0.0]))
    assert abs(weighed[0] - 0.5) < 0.6 * abs(typical[0] - 0.5)


def test_a_lag_that_is_seen_to_decay_is_not_put_to_rest():
    typical, weighed = estimates(np.array([0.5, -0.5]))
    assert weighed == pytest.approx(typical, abs=1e-3)


def test_a_run_that_cannot_be_explained_does_not_hold_up_the_others():
    targets = np.array([[0.5, 0.5], [-1.2, -1.2], [1e6, -1e6]])[:, None]
    prior = Prior(np.zeros(1), np.zeros((1, 1)), np.ones(1))
    found = most_probable(lambda x: np.arctan(x) - targets, np.array([[3.0], [1.0], [0.0]]), prior, 30)
    assert found.x[:2, 0] == pytest.approx(np.tan([0.5, -1.2]), rel=1e-3)


class Spring(torch.nn.Module):
    def forward(self, x):
        return x.square().sum(-1) / 2


class Branching(Spring):
    """It looks at its values, so no trace can stand for it."""

    def forward(self, x):
        return super().forward(x) if float(x.detach().abs().max()) < 1e9 else 0 * x[..., 0]


def oscillator(H=((1.0, 0), (0, 1.0))):
    names = ph.Names(time="t (s)", states=("q (m)", "p"), inputs=("left", "right"))
    model = ph.PortHamiltonian(2, 2, H=H, J=[[0, 1], [-1, 0]], R=[[0, 0], [0, 0.3]], G=[[0, 0], [1, -2]])
    model.names, model.n_hidden = names, 1
    t, u = 0.2 * np.arange(30), np.random.default_rng(0).normal(size=(6, 2)).repeat(5, 0)
    system = [[0, 1], [-1, -0.3]], [[0, 0], [1, -2]], [[1, 0]], [[0, 0]]
    return model, t, u, signal.lsim(system, u, t, X0=[0.4, -0.7], interp=False)[1]


@pytest.mark.parametrize("H", [Spring, Branching])
def test_a_users_own_energy_gets_its_first_state(H):
    model, t, u, q = oscillator(H())
    found = ph.initial_state(model, ph.Trajectory(t=t, u=u, x=q)[:7])
    assert found.tolist() == pytest.approx([0.4, -0.7], abs=1e-4)


def test_a_warm_up_goes_by_name_and_unit_and_needs_its_inputs():
    model, t, u, q = oscillator()
    names = ph.Names(time="t (ms)", states="q (cm)", inputs=("right", "left"))
    found = ph.initial_state(model, ph.Trajectory(t=1000 * t, u=u[:, ::-1].copy(), x=100 * q, names=names))
    assert found.tolist() == pytest.approx([0.4, -0.7], abs=1e-4)
    with pytest.raises(ValueError, match="lacks the input 'left'|0 inputs"):
        ph.initial_state(model, ph.Trajectory(t=t, x=q))


@pytest.mark.parametrize("lost", [False, True], ids=["empty cell", "lost row"])
def test_a_warm_up_does_not_rely_on_a_missing_command(lost):
    model, t, u, q = oscillator()
    u[15], kept = np.nan, (np.arange(30) != 15) | (not lost)
    found = ph.initial_state(model, ph.Trajectory(t=t[kept], u=u[kept], x=q[kept]))
    assert found.tolist() == pytest.approx([0.4, -0.7], abs=1e-4)
