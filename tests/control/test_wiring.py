"""Sensors and delays in networks, linearisations and controllers."""

import copy

import numpy as np
import pytest
import torch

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


def test_only_a_coupled_port_loses_its_delay():
    blocks = {"a": wired(oscillator(), delay=0.5), "b": wired(spring(), delay=0.25)}
    assert ph.interconnect(blocks, {}, external=[1, 0]).delay.tolist() == [0.25, 0.5]
    with pytest.warns(ph.DataWarning, match=r"delay of b \(0.25 on 'rate'\) is left out"):
        assert ph.interconnect(blocks, {(1, 1): -1}).delay.tolist() == [0.5, 0]


@pytest.mark.parametrize("design", [ph.damping_injection, lambda model: ph.energy_shaping(model, [1, 0])])
def test_a_design_leaves_the_delay_out(design):
    with pytest.warns(ph.DataWarning, match="left out") as caught:
        law = design(wired(oscillator(), delay=0.5))
    assert caught[0].filename == __file__ and torch.equal(law(X[:, :2]), design(oscillator())(X[:, :2]))


def test_sensors_are_linearised_and_follow_the_outputs():
    model = wired(pendulum(), lambda x, v: x[:, 0].sin() + v[:, 0] ** 2, 0.5)
    rest = [np.pi / 6, 0]
    linear = ph.linearise(model, rest, 1.0)
    np.testing.assert_allclose(linear.reading(X[:, :2], V), np.sqrt(0.75) * X[:, :1] + 2 * V)
    assert linear.delay.tolist() == [0.5]
    with pytest.warns(ph.DataWarning, match="pade"):
        systems = ph.to_control(model, rest, 1.0), ph.to_control(linear)
    for system in systems:
        np.testing.assert_allclose(np.c_[system.C, system.D], [[0, 1, 0], [np.sqrt(0.75), 0, 2]])
        assert system.output_labels == ["speed", "z1"]


def test_a_curved_sensor_makes_a_nonlinear_system():
    model = wired(oscillator(), lambda x, v: x[:, 1].abs() + v[:, 0])
    model.names = ph.Names(states=["q", "p"], inputs="u", outputs="y1", sensors="y1")
    system = ph.to_control(model)
    assert system.output(0, [1, -2], [3]).tolist() == [-2, 5]
    assert system.output_labels == ["y1 (output)", "y1"]
