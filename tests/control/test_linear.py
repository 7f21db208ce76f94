import sys

import control
import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.blocks import CANONICAL, Mapped, kernel_model, oscillator, pendulum, spring
from torchph.features.terms import Affine
from torchph.model.learned import InputMap

pytestmark = pytest.mark.filterwarnings("error::torchph.DataWarning")


def state_matrix(model, x):
    steps = 1e-6 * torch.eye(model.n_states, dtype=torch.float64)
    return ((model(x + steps) - model(x - steps)).T / 2e-6).detach()


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-9, 1e5), (1e7, 1e-8)])
def test_equilibria_are_found_once_each_lowest_energy_first(units):
    guesses = np.array([[3.0, 0.3], [0.4, -1], [-0.3, 0], [2.5, 0]]) * units
    model = pendulum(units=units)
    np.testing.assert_allclose(
        ph.equilibria(model, guesses).numpy() / units, [[0, 0], [np.pi, 0]], atol=1e-12
    )
    held = ph.equilibria(model, guesses, u=1.0).numpy() / units
    np.testing.assert_allclose(held, [[np.pi / 6, 0], [5 * np.pi / 6, 0]], atol=1e-12)


def test_an_equilibrium_is_differentiable_in_the_input():
    u = torch.ones(1, dtype=torch.float64, requires_grad=True)
    ph.equilibria(pendulum(), u=u)[0, 0].backward()
    assert u.grad.item() == pytest.approx(1 / np.sqrt(3))


def test_flat_and_degenerate_equilibria_are_found_and_missing_ones_are_not():
    free = oscillator(0.0, 0.5)
    np.testing.assert_allclose(ph.equilibria(free, [3, 1]), [[3, 0]], atol=1e-12)
    quartic = ph.PortHamiltonian(2, H=lambda x: x[:, 0] ** 4 + x[:, 1] ** 2, J=CANONICAL, R=np.eye(2))
    np.testing.assert_allclose(ph.equilibria(quartic, [[1, 1], [-2, 0]]), [[0, 0]], atol=1e-6)
    for model, u in [(free, 1.0), (pendulum(), 2.1)]:
        with pytest.raises(ValueError, match="No equilibrium"):
            ph.equilibria(model, u=u)


def test_an_identified_model_rests_and_swings_like_the_plant(identified_pendulum):
    model = identified_pendulum[0]
    np.testing.assert_allclose(ph.equilibria(model).detach(), [[0, 0]], atol=5e-3)
    poles = ph.to_control(ph.linearise(model)).poles()
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(np.roots([1, 0.3, 2])), atol=0.02)


@pytest.mark.parametrize("angle", [0.0, 1.0, np.pi / 2, np.pi])
def test_a_pendulum_linearises_to_its_textbook_model(angle, tmp_path):
    ph.save(ph.linearise(pendulum(), [angle, 0], 2 * np.sin(angle)), tmp_path / "linear")
    linear = ph.load(tmp_path / "linear")
    np.testing.assert_allclose(linear.effort(np.eye(2)), np.diag([2 * np.cos(angle), 1]), atol=1e-14)
    np.testing.assert_allclose(linear.J([5, 5]), CANONICAL, atol=1e-14)
    np.testing.assert_allclose(linear.R([5, 5]), np.diag([0, 0.3]), atol=1e-14)
    system = ph.to_control(linear)
    assert system(1j) == pytest.approx(1j / (-1 + 0.3j + 2 * np.cos(angle)))
    assert (system.state_labels, system.input_labels) == (["angle", "momentum"], ["torque"])


def test_friction_is_linearised_by_its_slope_and_not_by_its_value():
    flywheel = ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=lambda x: x[..., None] ** 2, G=[[1]])
    assert ph.linearise(flywheel, [2.0], 8.0).R([0]).item() == pytest.approx(12)


def test_small_motions_that_are_not_passive_are_reported_and_exported_exactly():
    stribeck = ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=lambda x: 1 / (1 + x[..., None] ** 2), G=[[1]])
    with pytest.warns(ph.DataWarning, match="not port-Hamiltonian"):
        assert ph.linearise(stribeck, [2.0], 0.4).R([0]).item() == 0
    assert ph.to_control(stribeck, [2.0], 0.4).A.item() == pytest.approx(3 / 25)


def test_a_learned_model_is_linearised_exactly_at_rest():
    model = kernel_model()
    x = ph.equilibria(model, np.random.default_rng(0).normal(size=(8, 2)))[0].detach()
    torch.testing.assert_close(state_matrix(ph.linearise(model, x), 0 * x), state_matrix(model, x))


def test_an_input_map_enters_by_its_slope():
    model, one = oscillator(), torch.ones(1, dtype=torch.float64)
    model.input_map = InputMap(Affine(0 * one, one), one.new_tensor([[[0.5]], [[2.0]]]))
    model.input_map.weight.data.fill_(1)
    np.testing.assert_allclose(ph.equilibria(model, u=1.0).detach(), [[3.5, 0]], atol=1e-14)
    for system in (ph.to_control(model, u=1.0), ph.to_control(ph.linearise(model, u=1.0))):
        assert system.B.tolist() == [[0], [3]]


def test_no_command_is_a_command_of_zero():
    model = pendulum()
    model.input_map = Mapped(lambda u: 1 + 3 * u)
    np.testing.assert_allclose(ph.equilibria(model), [[np.pi / 6, 0]], atol=1e-12)
    for system in (ph.to_control(ph.linearise(model)), ph.to_control(model, [np.pi / 6, 0])):
        np.testing.assert_allclose(np.c_[system.A, system.B], [[0, 1, 0], [-np.sqrt(3), -0.3, 3]], atol=1e-12)


def test_a_nonlinear_network_runs_in_python_control():
    loop, t = ph.feedback(pendulum(), spring()), np.linspace(0, 3, 16)
    system = ph.to_control(loop)
    options = {"rtol": 1e-7, "atol": 1e-9}
    response = control.input_output_response(system, t, t / 3, [1, 0, 0], solve_ivp_kwargs=options)
    np.testing.assert_allclose(
        response.outputs, ph.simulate(loop, [1, 0, 0], t, t / 3, hold="linear").y[:, 0], atol=1e-5
    )
    assert isinstance(ph.to_control(ph.feedback(oscillator(), spring())), control.StateSpace)


def test_bad_points_and_a_missing_extra_are_named(monkeypatch):
    with pytest.warns(ph.DataWarning, match="not an equilibrium"):
        ph.linearise(pendulum(), [1.0, 0.0])
    with pytest.raises(ValueError, match="x must be finite and shaped"):
        ph.linearise(pendulum(), [1.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="u must be 1 finite"):
        ph.equilibria(pendulum(), u=[1, 2])
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        ph.to_control(pendulum())


@pytest.mark.parametrize(("n", "c"), [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1)])
def test_a_model_without_inputs_goes_over_at_any_size(n, c):
    sensor = np.ones((c, n)) if c else None
    system = ph.to_control(
        ph.PortHamiltonian(n, H=np.eye(n), J=np.zeros((n, n)), R=2 * np.eye(n), sensor=sensor)
    )
    assert (system.ninputs, system.B.shape, system.C.shape, system.D.shape) == (0, (n, 0), (c, n), (c, 0))
    assert system.poles().tolist() == [-2] * n
    t = np.linspace(0, 1, 5)
    response = control.initial_response(system, t, np.ones(n), squeeze=False)
    np.testing.assert_allclose(response.states.reshape(n, -1), np.tile(np.exp(-2 * t), (n, 1)))


@pytest.mark.parametrize("H", [np.eye(3), lambda x: (x**4).sum(-1)])
def test_names_that_differ_only_by_a_dot_stay_apart(H):
    group = ["a.b", "a_b", "a.b_"]
    names = ph.Names(states=group, inputs=group, outputs=["a.b", "y", "y (output)"], sensors=["a_b", "y"])
    eye = np.eye(3)
    system = ph.to_control(
        ph.PortHamiltonian(3, 3, H=H, J=0 * eye, R=eye, G=eye, sensor=eye[:2], names=names)
    )
    assert system.state_labels == system.input_labels == ["a_b_", "a_b", "a_b__"]
    assert system.output_labels == ["a_b_", "y (output)", "y (output)_", "a_b", "y"]
