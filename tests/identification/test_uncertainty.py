import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.reference import violations


def test_the_band_is_that_of_least_squares_on_a_linear_plant(rng):
    x = rng.normal(size=(400, 1))
    dx = -2 * x + 0.1 * rng.normal(size=x.shape)
    low, high = ph.posterior_band(ph.identify(ph.Samples(x=x, dx=dx)), [1.0], level=0.9)
    slope, squares = np.linalg.lstsq(x, dx)[:2]
    error = np.sqrt(squares.item() / 399 / (x**2).sum())
    assert (high + low).item() / 2 == pytest.approx(slope.item(), abs=0.1 * error)
    assert (high - low).item() / 2 == pytest.approx(1.645 * error, rel=0.02)


def test_draws_are_passive_and_spread_like_the_band(duffing, duffing_model):
    draws = ph.posterior_draws(duffing_model, 60, seed=1)
    assert max(violations(draws[0]).values()) < 1e-12
    with torch.no_grad():
        spread = torch.stack([draw(duffing.x, duffing.u) for draw in draws]).std(0).mean(0)
    low, high = ph.posterior_band(duffing_model, duffing.x, duffing.u, level=0.6827)
    torch.testing.assert_close(spread, (high - low).mean(0) / 2, rtol=0.3, atol=0)


def test_draws_follow_their_seed_and_survive_the_file(duffing, duffing_model, tmp_path):
    ph.save(duffing_model, tmp_path / "model.safetensors")
    loaded = ph.load(tmp_path / "model.safetensors")
    first, same, other = (
        ph.posterior_draws(model, 1, seed=seed)[0](duffing.x)
        for model, seed in ((duffing_model, 3), (loaded, 3), (loaded, 4))
    )
    assert torch.equal(first, same) and not torch.equal(first, other)
    assert loaded.summary == duffing_model.summary


def test_a_run_that_leaves_the_data_is_flagged(duffing, duffing_model):
    assert not duffing_model.region(torch.tensor(duffing.x)).any()
    with pytest.warns(ph.DataWarning):
        run = ph.simulate(duffing_model, [0.0, 0.0], np.linspace(0, 3, 31), np.full(31, 20.0))
    assert not run.outside[0] and run.outside[-1]


def test_a_model_built_by_hand_has_no_posterior():
    model = ph.PortHamiltonian(1, H=[[1.0]], J=[[0.0]], R=[[1.0]])
    with pytest.raises(ValueError, match="no posterior"):
        ph.posterior_draws(model, 1)
