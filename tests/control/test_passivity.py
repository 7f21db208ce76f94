import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks import composition, plants
from benchmarks.blocks import CANONICAL, Mapped, kernel_model, oscillator, pendulum, spring


def settled(model, controller, x0, duration=40):
    return ph.simulate(model, x0, np.linspace(0, duration, 50), controller=controller).x


def test_damping_injection_is_minus_the_gain_times_the_output():
    model, x = kernel_model(3, 2), np.random.default_rng(0).normal(size=(4, 3))
    torch.testing.assert_close(
        ph.damping_injection(model, [2, 3])(x), -model.output(x) * torch.tensor([2, 3])
    )


def test_the_default_damping_is_nearly_critical():
    assert ph.damping_injection(oscillator(9.0, 0.0)).damping.item() == pytest.approx(6, rel=0.12)


@pytest.mark.parametrize("angle", [0.7, np.pi / 2, -2.0, np.pi])
def test_the_shaped_energy_falls_to_its_minimum_at_the_set_point(angle):
    model = pendulum(0.05)
    controller = ph.energy_shaping(model, {"angle": angle})
    assert controller.feedforward.item() == pytest.approx(2 * np.sin(angle), abs=1e-9)
    x = settled(model, controller, [[0, 0], [-3, 2]])
    np.testing.assert_allclose(x[:, -1], [[angle, 0]] * 2, atol=1e-6)
    assert controller.energy(x).diff().max() < 1e-9 and controller.energy(x).min() > -1e-12


def test_a_mechanical_system_gets_the_textbook_law():
    controller = ph.energy_shaping(pendulum(), [1.0, 0.0], stiffness=5, damping=2)
    assert controller([0.2, 0.7]).item() == pytest.approx(2 * np.sin(1) - 5 * (0.2 - 1) - 2 * 0.7)


def test_the_default_design_does_not_depend_on_units():
    units, x = np.array([1e-6, 1e4]), np.array([0.2, 0.7])
    scaled = ph.energy_shaping(pendulum(units=tuple(units)), {"angle": 2e-6})
    torch.testing.assert_close(scaled(x * units), ph.energy_shaping(pendulum(), {"angle": 2.0})(x))


def test_a_set_point_that_dissipates_power_is_reached():
    circuit = ph.PortHamiltonian(2, 1, H=np.diag([2, 1]), J=CANONICAL, R=np.diag([0.5, 0.1]), G=[0, 1])
    controller = ph.energy_shaping(circuit, {"x1": 1.0})
    np.testing.assert_allclose(settled(circuit, controller, [0, 0])[-1], [1, 1], atol=1e-6)


def test_an_underactuated_chain_is_moved_by_its_far_end():
    chain = ph.interconnect(
        [oscillator(), spring(), oscillator(0.0)], [[0, -1, 0], [1, 0, -1], [0, 1, 0]], external=[2]
    )
    # The network conserves stretch − x1 + x4, which no input can shift, so that motion never dies out.
    with pytest.raises(ValueError, match="does not settle|not a minimum"):
        ph.energy_shaping(chain, {"block1.x1": 1.0}, stiffness=3)
    H = np.block([[np.array([[2, -1], [-1, 1]]), np.zeros((2, 2))], [np.zeros((2, 2)), np.eye(2)]])
    chain = ph.PortHamiltonian(4, 1, H=H, J=np.kron(CANONICAL, np.eye(2)), R=np.zeros((4, 4)), G=[0, 0, 0, 1])
    controller = ph.energy_shaping(chain, {"x1": 1.0})
    np.testing.assert_allclose(settled(chain, controller, np.zeros(4), 400)[-1], [1, 2, 0, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("curve", "limits", "command"),
    [
        (lambda u: 1 - 3 * u, None, lambda v: (1 - v) / 3),
        (lambda u: u**3 + u / 100, None, lambda v: np.roots([1, 0, 0.01, -v]).real.max()),
        (lambda u: u**2, (-4, 4), lambda v: v**0.5),
        (lambda u: (u.abs() - 0.5).relu() * u.sign(), (-9, 9), lambda v: v + 0.5),
        (lambda u: 2 * u.tanh(), (-1, 1), lambda v: np.arctanh(min(v / 2, np.tanh(1)))),
    ],
)
def test_the_command_undoes_an_input_map(curve, limits, command):
    model = oscillator()
    model.input_map, model.sensor = Mapped(curve), [4, 0]
    law = ph.energy_shaping(model, {"z1": 4.0}, stiffness=5, damping=2, limits=limits)
    for x in ([1.0, 0.0], [0.9, 0.1], [0.0, 0.5]):
        assert law(x, 0.1).item() == pytest.approx(command(0.9 - 5 * (x[0] - 1) - 2 * x[1]), abs=1e-7)


def test_a_map_that_mixes_the_commands_is_undone_too():
    model, x = kernel_model(3, 2), np.random.default_rng(0).normal(size=(4, 3))
    model.input_map = Mapped(lambda u: u * u.new_tensor([2, -1]) + 0.2 * u.flip(-1).sin())
    law = ph.damping_injection(model, 1.0, limits=(-500, 500))
    torch.testing.assert_close(model.port_input(law(x)), -model.output(x), rtol=0, atol=1e-5)


def test_a_free_mass_needs_a_stiffness():
    with pytest.raises(ValueError, match="Give stiffness="):
        ph.energy_shaping(oscillator(0.0), [2, 0])
    controller = ph.energy_shaping(oscillator(0.0), [2, 0], stiffness=1)
    np.testing.assert_allclose(settled(oscillator(0.0), controller, [0, 0])[-1], [2, 0], atol=1e-6)


def test_a_controller_from_noisy_samples_moves_the_true_pendulum(identified_pendulum):
    assert composition.settling_error(identified_pendulum[0], 0.8) < 0.02
    with pytest.warns(ph.DataWarning, match="outside the region"):
        ph.energy_shaping(identified_pendulum[0], [3.0, 0.0])


def test_an_identified_block_predicts_the_coupled_plants(identified_pendulum):
    left, case = identified_pendulum
    right = ph.PortHamiltonian(
        2,
        1,
        H=lambda x: x[:, 0] ** 2 / 2 + x[:, 0] ** 4 / 4 + x[:, 1] ** 2 / 2,
        J=CANONICAL,
        R=lambda x: torch.stack([0 * x[:, 0], 0.2 + 0.3 * x[:, 0] ** 2], 1).diag_embed(),
        G=[0, 1],
    )
    own = plants.free_run_error(
        composition.as_field(left), case._replace(test_u=case.test_u[:80], test_x=case.test_x[:80])
    )
    v = np.concatenate([case.test_u[:80], case.test_u[80:160]], -1)
    assert composition.coupled_error(left, right, composition.COUPLINGS["spring"], v) < 3 * own


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"set_point": [1.0, 0.5]}, "No constant input holds.*angle = 1, momentum = "),
        ({"set_point": {"theta": 1.0}}, "the states are"),
        ({"set_point": [1.0]}, "set_point must be finite and shaped"),
        ({"set_point": [3.0, 0], "stiffness": 1}, "not a minimum.*larger stiffness"),
        ({"limits": (-1, 1)}, r"needs \[1.68.*\] at the ports, but the nearest"),
        ({"limits": (1, -1)}, "limits must be"),
        ({"limits": 3}, "limits must be"),
        ({"damping": -1}, "damping must be symmetric and positive semidefinite"),
        ({"damping": [1, 2]}, "damping must be one finite number"),
        ({"model": pendulum(0.0), "damping": 0}, "does not settle"),
        ({"model": ph.PortHamiltonian(2, H=np.eye(2), J=CANONICAL, R=np.eye(2))}, "no inputs"),
    ],
)
def test_impossible_designs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ph.energy_shaping(**{"model": pendulum(), "set_point": [1.0, 0.0]} | options)
