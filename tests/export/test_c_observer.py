import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.exported import gap, observed, simulated
from torchph.model.findings import Summary

DT, ROWS = 0.1, 300


def troubled(model, load=0.3):
    """A noisy log of y and z with a load from row 100 on, spikes, error values, holes and a sensor's jump."""
    rng = np.random.default_rng(0)
    t, u = DT * np.arange(ROWS), np.repeat(rng.uniform(-0.5, 0.5, (ROWS // 10, 1)), 10, 0)
    run = simulated(model, [0.5, 0], t, u + load * (t[:, None] >= 10), model.hold)
    readings = run[:, 2:] + 0.01 * rng.normal(size=run[:, 2:].shape)
    readings[[40, 61], [0, 1]] += 0.5
    readings[0, 1] = readings[70:80, 1] = -9999
    readings[85:90], readings[250:, 1], u[33] = np.nan, readings[250:, 1] + 1, np.nan
    return ph.Trajectory(t=t, u=u, y=readings[:, :1], z=readings[:, 1:])


@pytest.mark.parametrize(
    ("hold", "single", "options"), [("zero", False, []), ("linear", True, ["-O2", "-ffast-math"])]
)
def test_the_c_observer_is_the_python_one_and_finds_the_load(build, compiled, hold, single, options):
    model = build("spring", sensor=[[1, 0, 0.2]], delay=0.25 * single)
    model.hold = hold
    drifts = [("reading", "z1", 0.02, 0.05), ("port", "u1", 0.01, 5.0)]
    model.summary = Summary(noise={"y1": 0.01, "z1": 0.01}, drifts=drifts)
    found = compiled(model, options=options, dt=DT, single=single).observe(log := troubled(model))
    assert gap(found, observed(model, log, DT)) < (1e-3 if single else 1e-6)
    assert found[200:250, 2].mean() == pytest.approx(0.3, abs=0.02) and abs(found[60:100, 2]).max() < 0.05


def test_a_stiff_model_with_an_angle_and_no_input_is_followed_in_float(compiled):
    model = ph.from_equations(
        states=["angle", "spin", "flux"],
        H="spin**2/2 + 1 - cos(angle) + 1e4*flux**2",
        J=[[0, 1, 0], [-1, 0, 0.1], [0, -0.1, 0]],
        R=[0, 0.01, 1],
        angles=["angle"],
    )
    t = DT * np.arange(100)
    x = simulated(model, [7, 3, 0], t, np.zeros((100, 0)), "zero")
    wrapped = np.c_[x[:, 0] % (2 * np.pi), np.full((100, 2), np.nan)]
    found = compiled(model, dt=DT, single=True).observe(log := ph.Trajectory(t=t, x=wrapped))
    assert gap(found, observed(model, log, DT)) < 1e-3
    assert found[-1, :2] == pytest.approx(x[-1, :2] - [2 * np.pi, 0], abs=0.01)


def test_a_command_sent_after_the_estimate_acts_like_one_given_with_the_row(build, compiled):
    code = compiled(model := build("spring", sensor=[1, 0], delay=0.15), dt=DT)
    log, observer = troubled(model)[1:40], np.zeros(1000)
    log.u[0] = 0
    code.call("observer_start", observer)
    for u, y, z in zip(log.u.numpy(), log.y.contiguous().numpy(), log.z.contiguous().numpy(), strict=True):
        assert code.call("observe", observer, None, None, y, z) == 0
        code.call("send", observer, u)
    assert observer[:3] == pytest.approx(code.observe(log)[-1], abs=1e-12)
    # With a fixed step, the plain functions are read from the model with its disturbances.
    x, u = np.array([[0.3, -0.2]]), np.array([[0.4]])
    with torch.no_grad():
        true = [model(x, u), model.output(x), model.reading(x, u)]
    np.testing.assert_allclose(np.hstack(code(x, u)), np.hstack(true), rtol=1e-12)
    code.call("jacobian", x[0], u[0], A := np.zeros((2, 2)), B := np.zeros(2))
    np.testing.assert_allclose(np.c_[A, B], [[0, 1, 0], [-2 - 3 * 0.3**2, -0.5, 1]], atol=1e-4)
