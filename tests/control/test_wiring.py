"""Sensors and delays in networks, linearisations and controllers."""

import copy
from dataclasses import replace
from functools import partial

import control
import numpy as np
import pytest
import torch
from scipy.special import lambertw

import torchph as ph
from benchmarks.blocks import kernel_model, oscillator, pendulum, spring

pytestmark = pytest.mark.filterwarnings("error::torchph.DataWarning")
X, V = np.random.default_rng(0).normal(size=(5, 3)), np.random.default_rng(1).normal(size=(5, 1))


def wired(model, sensor=None, delay=0.0):
    model.sensor, model.delay = sensor, delay
    return model


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_blocks_sensor_sees_its_own_port_input(dtype, tmp_path):
    plant, controller = wired(oscillator(), [1, 0, 10]), wired(spring(3.0), [2, 100])
    plant.n_hidden = 1
    loop = ph.feedback(plant.to(dtype), controller.to(dtype))
    nested = ph.feedback(loop, 0.5)
    ph.save(nested, tmp_path / "m")
    (q, stretch, p), v = X.T, V[:, 0]
    for model, damping in ((loop, 0), (copy.deepcopy(nested), 0.5), (ph.load(tmp_path / "m"), 0.5)):
        expected = np.c_[q + 10 * (v - 3 * stretch - damping * p), 2 * stretch + 100 * p]
        torch.testing.assert_close(model.reading(X, V), torch.tensor(expected, dtype=dtype))
        assert model.names.sensors == ("z1", "controller.z1") and model.delay.dtype == dtype


def test_a_networks_sensor_follows_the_weights_of_its_blocks():
    network = ph.feedback(wired(oscillator(), [0, 0, 1]), block := kernel_model(1))
    network.reading(X).sum().backward()
    (expected,) = torch.autograd.grad(-block.output(X[:, 2:]).sum(), block.parts["H"].weight)
    torch.testing.assert_close(block.parts["H"].weight.grad, expected)
    assert network.float().reading(X).dtype == torch.float32


def test_a_delayed_port_stays_open_or_is_refused():
    blocks = {"a": wired(oscillator(), delay=0.5), "b": wired(spring(), delay=0.25)}
    assert ph.interconnect(blocks, {}, external=[1, 0]).delay.tolist() == [0.25, 0.5]
    with pytest.raises(ValueError, match="'rate' of b has a delay of 0.25"):
        ph.interconnect(blocks, {(1, 1): -1})
    for pair in ((blocks["a"], 0.5), (blocks["a"], spring()), (oscillator(), blocks["b"])):
        with pytest.raises(ValueError, match="cannot be coupled"):
            ph.feedback(*pair)


def test_a_network_keeps_its_blocks_units_and_needs_one_unit_of_time():
    a, b = oscillator(), spring()
    b.names = replace(b.names, units={"stretch": "mm", "t": "s"})
    names = ph.interconnect({"a": a, "b": b}, {}).names
    assert (names.unit("b.stretch"), names.unit(names.time)) == ("mm", "s")
    a.names = replace(a.names, time="t (ms)")
    with pytest.raises(ValueError, match="counts time in 'ms', but controller in 's'"):
        ph.feedback(a, b)


def lag(delay):
    """dx/dt = u(t - delay) - x. Under u = -k x, its slowest pole is W(-k delay exp(delay)) / delay - 1."""
    return ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=[[1]], G=[[1]], delay=delay)


def slowest(gain, delay):
    return lambertw(-gain * delay * np.exp(delay)).real / delay - 1


@pytest.mark.parametrize("gain", [0.5, 3.7, 3.9, 20.0])
def test_a_loop_through_a_delay_is_as_stable_as_on_the_rig(gain):
    pole = control.feedback(ph.to_control(lag(0.5)), gain).poles().real.max()
    assert pole == pytest.approx(slowest(gain, 0.5), abs=2e-3)
    for design in (ph.damping_injection, partial(ph.energy_shaping, set_point=[1.0], stiffness=0)):
        if slowest(gain, 0.5) < 0:
            assert design(lag(0.5), damping=gain).damping.item() == gain
        else:
            with pytest.raises(ValueError, match="does not settle.*with the delay of 0.5"):
                design(lag(0.5), damping=gain)


@pytest.mark.parametrize("delay", [0.01, 0.3, 2.0, 15.0])
def test_the_pade_order_covers_the_resonance(delay):
    system, s = ph.to_control(wired(oscillator(16.0), [1, 0, 2], delay)), 1j * np.linspace(0.1, 6, 30)
    true = np.array([s, 1 + 2 * (s**2 + 0.2 * s + 16)]) / (s**2 + 0.2 * s + 16) * np.exp(-delay * s)
    np.testing.assert_allclose(system(s)[:, 0], true, rtol=0.02)
    assert system.state_labels[:3] == ["x1", "x2", "u1 (delay 1)"]


def test_a_nonlinear_system_delays_each_input_by_its_own_time():
    model, t = kernel_model(2, 2), np.linspace(0, 3, 31)
    model.delay, u = [0.0, 0.6], np.array([np.sin(t), np.sin(t) ** 3])
    system = ph.to_control(model, pade_order=6)
    response = control.input_output_response(system, t, u, 0, solve_ivp_kwargs={"rtol": 1e-6})
    true = ph.simulate(model, [0, 0], t, u.T, hold="linear").y.detach()
    assert system.nstates == 8
    np.testing.assert_allclose(response.outputs.T, true, atol=2e-3 * true.abs().max())


@pytest.mark.parametrize("delay", [0.1, 0.4])
def test_the_default_gains_allow_for_the_delay(delay):
    law, t = ph.energy_shaping(wired(oscillator(2.0), delay=delay), [1, 0]), 0.02 * np.arange(1500)
    step, x, sent = (
        control.c2d(ph.to_control(oscillator(2.0)), 0.02),
        np.zeros(2),
        [0.0] * round(delay / 0.02),
    )
    gains = law([0, 0]).item(), law(np.eye(2))[:, 0].numpy() - law([0, 0]).item()
    for _ in t:
        sent.append(gains[0] + gains[1] @ x)
        x = step.A @ x + step.B[:, 0] * sent.pop(0)
    np.testing.assert_allclose(x, [1, 0], atol=1e-3)


def test_sensors_are_linearised_and_follow_the_outputs():
    model = wired(pendulum(), lambda x, v: x[:, 0].sin() + v[:, 0] ** 2, 0.5)
    rest = [np.pi / 6, 0]
    linear = ph.linearise(model, rest, 1.0)
    np.testing.assert_allclose(linear.reading(X[:, :2], V), np.sqrt(0.75) * X[:, :1] + 2 * V)
    assert linear.delay.tolist() == [0.5]
    for system in (ph.to_control(model, rest, 1.0), ph.to_control(linear)):
        swing = 1 / (-1 + 0.3j + np.sqrt(3))
        np.testing.assert_allclose(
            system(1j)[:, 0], np.array([1j * swing, np.sqrt(0.75) * swing + 2]) * np.exp(-0.5j), rtol=1e-6
        )
        assert system.output_labels == ["speed", "z1"]


def test_a_curved_sensor_makes_a_nonlinear_system():
    model = wired(oscillator(), lambda x, v: x[:, 1].abs() + v[:, 0])
    model.names = ph.Names(states=["q", "p"], inputs="u", outputs="y1", sensors="y1")
    system = ph.to_control(model)
    assert system.output(0, [1, -2], [3]).tolist() == [-2, 5]
    assert system.output_labels == ["y1 (output)", "y1"]
