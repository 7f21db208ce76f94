import numpy as np
import pytest
import torch
from scipy import linalg, signal

import torchph as ph
from torchph.estimation.memory import memory_of, whitened
from torchph.model.findings import Summary


def lasting_error(rng, count, share, rows):
    kept = np.exp(-1 / rows)
    slow = signal.lfilter([(1 - kept**2) ** 0.5], [1, -kept], rng.normal(size=count))
    return share**0.5 * slow + (1 - share) ** 0.5 * rng.normal(size=count)


def test_the_share_and_the_time_of_a_lasting_error_are_found_despite_holes(rng):
    misses = 3 * lasting_error(rng, 100_000, 0.6, 12)
    misses[rng.random(len(misses)) < 0.3] = np.nan
    assert memory_of(misses, 0.5, 1) == pytest.approx((0.6, 6.0), rel=0.15)
    assert memory_of(rng.normal(size=10_000), 0.5, 1)[0] < 0.05
    assert memory_of(np.full(20, np.nan), 0.5, 1)[0] == 0


def test_averaged_rows_give_the_share_of_a_single_row(rng):
    means = lasting_error(rng, 400_000, 0.3, 40).reshape(-1, 4).mean(1)
    assert memory_of(means, 4.0, 4) == pytest.approx((0.3, 40.0), rel=0.15)


@pytest.mark.parametrize("rows", [1, 2, 9])
def test_whitening_is_that_of_the_dense_covariance_at_uneven_times(rng, rows):
    t, misses = rng.exponential(size=rows).cumsum(), rng.normal(size=(2, 3, rows))
    factor = linalg.cholesky(0.8 * np.exp(-abs(t - t[:, None]) / 2.5) + 0.2 * np.eye(rows), lower=True)
    np.testing.assert_allclose(whitened(misses, t, 0.8, 2.5), misses @ linalg.inv(factor).T, atol=1e-12)


def test_a_first_state_is_the_generalised_least_squares_one(rng, tmp_path):
    model = ph.PortHamiltonian(1, H=[[1.0]], J=[[0.0]], R=[[0.5]])
    model.summary = Summary(noise={"x1": 0.05}, memory={"x1": (0.9, 1.5)})
    ph.save(model, tmp_path / "model.safetensors")
    t = 0.2 * np.arange(20)
    decay, covariance = np.exp(-0.5 * t), 0.9 * np.exp(-abs(t - t[:, None]) / 1.5) + 0.1 * np.eye(20)
    x = decay + 0.05 * lasting_error(rng, 20, 0.9, 7.5)
    weights = linalg.solve(covariance, decay)
    found = ph.initial_state(ph.load(tmp_path / "model.safetensors"), ph.Trajectory(t=t, x=torch.tensor(x)))
    assert found.item() == pytest.approx(weights @ x / (weights @ decay), abs=1e-4)
    assert found.item() != pytest.approx(decay @ x / (decay @ decay), abs=1e-3)
