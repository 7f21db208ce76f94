import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchph as ph
from torchph.features.terms import One
from torchph.model.findings import Posterior, Summary
from torchph.model.learned import InputMatrix

T = np.arange(200) / 10


def lag_log(seed, rows):
    """Return a first-order lag, read with noise and shaken by an input that is not logged."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows // 10).repeat(10)
    z = lfilter([0, 0.2], [1, -0.8], u + 0.1 * rng.normal(size=rows)) + 0.02 * rng.normal(size=rows)
    return ph.Trajectory(t=np.arange(rows), u=u, z=z)


@pytest.fixture(scope="module")
def lag_model():
    return ph.identify(lag_log(0, 400), hidden=1, delay=0, hold="zero", input_map=False)


def uncertain_gain():
    """Return dx/dt = −x + g u with g = 2 ± 0.1, and a held-out error of 0.05."""
    G = InputMatrix(One(), torch.ones(1, 1, 1, dtype=torch.float64))
    G.weight.data.fill_(2)
    model, one = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[1.0]], G=G), torch.ones(1, 1).double()
    model.posterior = Posterior(0.1 * one, one[0], one, one, one[0].repeat(2))
    model.summary = Summary(noise={"x1": 0.01}, validation={"model": {"x1": 0.05}})
    return model


def test_the_band_adds_the_held_out_error_to_that_of_the_weights():
    model, steps = uncertain_gain(), np.array([1.0, 3.0])[:, None, None]
    run = ph.simulate(model, [0.0], T, steps * np.ones((200, 1)))
    low, high = ph.simulation_band(model, run, level=0.95)
    rise = steps * (1 - np.exp(-T))[:, None]
    np.testing.assert_allclose((high.x - low.x).detach() / 2, 1.96 * np.hypot(0.05, 0.1 * rise), rtol=1e-3)
    np.testing.assert_allclose((high.y - low.y).detach() / 2, 1.96 * 0.4 * rise, rtol=2e-3, atol=1e-9)
    torch.testing.assert_close((high.x + low.x) / 2, run.x)


@torch.no_grad()
def test_the_band_holds_its_share_of_new_readings_also_after_loading(lag_model, tmp_path):
    ph.save(lag_model, tmp_path / "model.safetensors")
    model, log = ph.load(tmp_path / "model.safetensors"), lag_log(1, 3000)
    with pytest.warns(ph.DataWarning, match="leaves the region"):
        run = ph.simulate(model, ph.initial_state(model, log[:50]), log.t, log.u)
    for level in (0.5, 0.9):
        low, high = ph.simulation_band(model, run, level=level)
        assert ((low.z < log.z) & (log.z < high.z)).double().mean() == pytest.approx(level, abs=0.07)
    torch.testing.assert_close(ph.simulation_band(lag_model, run)[1].z, high.z)


@torch.no_grad()
def test_draws_of_a_model_with_a_sensor_still_explain_its_log(lag_model):
    log = lag_log(0, 400)
    for draw in ph.posterior_draws(lag_model, 5):
        draw.region = None
        run = ph.simulate(draw, ph.initial_state(draw, log[:50]), log.t, log.u)
        assert (run.z - log.z).square().mean().sqrt() < 1.15 * np.hypot(0.1 / 3, 0.02)


@torch.no_grad()
def test_a_model_without_held_out_runs_says_that_its_band_is_narrow(duffing_model):
    old = uncertain_gain()
    old.summary = Summary(noise={"x1": 0.01})
    for model in (duffing_model, old):
        run = ph.simulate(model, np.zeros(model.n_states), T, 0.3 * np.sin(T))
        with pytest.warns(ph.DataWarning, match="too narrow") as caught:
            low, high = ph.simulation_band(model, run)
        assert caught[0].message.cause == "not_validated" and (low.x[2:] < high.x[2:]).all()
    assert high.x[0].item() == pytest.approx(0.01645, rel=1e-3)


def test_a_band_needs_a_run_a_level_and_a_record_of_errors(lag_model):
    model = uncertain_gain()
    run = ph.simulate(model, [0.0], T)
    with pytest.raises(ValueError, match="not a log"):
        ph.simulation_band(lag_model, lag_log(0, 50))
    with pytest.raises(ValueError, match="between 0 and 1"):
        ph.simulation_band(model, run, level=90)
    model.summary = None
    with pytest.raises(ValueError, match="no record of its errors"):
        ph.simulation_band(model, run)


@torch.no_grad()
def test_doubt_about_the_delay_does_not_widen_the_band():
    rng = np.random.default_rng(0)
    u = rng.normal(size=50).repeat(8)
    clean = lfilter([0, 0, 0, 0, 0.06, 0.04], [1, -1.35, 0.45], u)
    log = ph.Trajectory(t=np.arange(400), u=u, z=clean + 0.05 * rng.normal(size=400))
    model = ph.identify(log, hidden=2, hold="zero", input_map=False)
    model.region = None
    low, high = ph.simulation_band(model, ph.simulate(model, ph.initial_state(model, log[:50]), log.t, log.u))
    assert model.delay.item() > 2
    assert (high.z - low.z).mean() / 2 == pytest.approx(1.645 * 0.05, rel=0.12)
