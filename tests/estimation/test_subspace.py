import numpy as np
import pytest
import torch
from scipy import signal

import torchph as ph
from torchph.estimation.subspace import Subspace, subspace_states

A, T = np.array([[0, 1], [-2, -0.4]]), 0.2 * np.arange(400)


@pytest.fixture
def run(rng):
    u = rng.normal(size=100).repeat(4)
    return u, signal.lsim((A, [[0], [1]], [[1, 0]], [[0]]), u, T, X0=[1, 0], interp=False)[2]


def test_the_modes_are_the_poles_of_a_linear_rig(run):
    u, x = run
    poles, _ = Subspace([np.c_[x[:, 0], u]], 1, 8).modes(2)
    np.testing.assert_allclose(np.sort(poles), np.sort(0.2 * np.linalg.eigvals(A)), atol=1e-4)


@pytest.mark.parametrize("role", ["x", "z"])
def test_the_guess_keeps_what_is_read_and_finds_the_state_behind_it(run, role):
    (u, x), zeros = run, torch.zeros(2, 2)
    model = ph.PortHamiltonian(2, 1, H=zeros, J=zeros, R=zeros, G=[0, 0], sensor=[3, 0])
    log = ph.Trajectory(t=T, u=u, **{role: x[:, 0] * (3 if role == "z" else 1)})
    guess = subspace_states(model, [log])(log).numpy()
    assert np.isnan(guess[:7]).all()
    np.testing.assert_allclose(guess[7:, 0], x[7:, 0], atol=1e-6)
    design = np.c_[guess, u, np.ones(400)][7:]
    assert (design @ np.linalg.lstsq(design, x[7:, 1])[0] - x[7:, 1]).std() < 0.05 * x[:, 1].std()
    assert guess[7:, 1].std() == pytest.approx(1, rel=0.1)
