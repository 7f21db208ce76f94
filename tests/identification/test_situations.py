"""Rigs that drift, are disturbed, run under feedback, hide their input from a linear fit, or are unstable."""

import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks import situations
from torchph.identification import search

pytestmark = pytest.mark.filterwarnings("ignore::torchph.DataWarning")


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(search, "_BUDGET", 4e6)


@pytest.mark.parametrize(
    ("name", "most"), [("drifting_sensor", 0.03), ("disturbed", 0.15), ("joule_heating", 0.02)]
)
def test_the_dynamics_are_found(name, most):
    assert situations.free_run_error(getattr(situations, name)(7)) < most


def test_feedback_does_not_bend_the_dynamics_and_the_disturbance_is_kept(tmp_path):
    log, test = situations.disturbed_loop(7)
    ph.save(ph.identify(situations.as_trajectory(log)), tmp_path / "model.safetensors")
    model, fresh = ph.load(tmp_path / "model.safetensors"), situations.as_trajectory(test)
    with torch.no_grad():
        run = ph.simulate(model, ph.initial_state(model, fresh[:40]), fresh)
    assert situations.error(run.z.numpy(), test) < 0.15
    assert "feedback" in str(model.summary) and model.summary.drifts
    assert model.summary.white["z1"] == pytest.approx(situations.HEATER.noise, rel=0.15)
    assert abs(model.delay.item() - 9) < 3 * model.summary.delay_std["u1"] < 30


def test_an_unstable_rig_comes_back_unstable_and_creates_no_energy():
    model = ph.identify(situations.as_trajectory(situations.inverted_pendulum(7)))
    assert model.summary.causes == ("unstable",)
    x = ph.initial_state(model, ph.Trajectory(t=0.02 * np.arange(40), u=np.zeros(40), z=np.zeros(40)))
    poles = torch.linalg.eigvals(torch.func.jacrev(model)(x)).real.sort().values
    assert poles.tolist() == pytest.approx([-4.63, 4.23], rel=0.05)
    far = x + 10 * model.region.half_width * torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    supplied = (model.output(far) * model.port_input([0.0])).sum(1)
    assert ((model.effort(far) * model(far)).sum(1) <= supplied + 1e-9).all()


def test_alternatives_widen_the_band_where_they_part():
    log, test = situations.clean(situations.SPRING._replace(rows=150), 7)
    model = ph.identify(situations.as_trajectory(log), hidden=2)
    other = ph.identify(situations.as_trajectory(log._replace(u=log.u / 1.2)), hidden=2)
    run = ph.simulate(model, ph.initial_state(model, situations.as_trajectory(test)[:10]), test.t, test.u)
    covered = []
    for model.alternatives in ([], [other]):
        low, high = ph.simulation_band(model, run)
        covered.append(((low.z <= 1.2 * run.z) & (1.2 * run.z <= high.z))[50:].double().mean())
    assert covered[0] < 0.3 and covered[1] > 0.9
