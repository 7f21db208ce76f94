import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchph as ph
from benchmarks.blocks import oscillator, pendulum
from torchph.features.terms import Monomials
from torchph.fitting.region import region_of
from torchph.model.learned import InputMap


def loop(regulator, plant, x0, read, dt, rows, *, late=0, noise=0.002):
    """Run a plant dx/dt = plant(t, x, u) in SciPy. Its commands arrive `late` rows after they are sent."""
    rng, states, sent = np.random.default_rng(0), [np.array(x0, float)], [0.0] * late
    for t in dt * np.arange(rows):
        seen = {
            name: value + noise * rng.normal(size=np.shape(value)) for name, value in read(states[-1]).items()
        }
        sent.append(regulator.update(t, **seen).item())
        step = solve_ivp(lambda t, x: plant(t, x, sent[-1 - late]), (t, t + dt), states[-1], rtol=1e-7)
        states.append(step.y[:, -1])
    return np.array(states), np.array(sent)


def swing(t, x, u):
    return [x[1], u - 2 * np.sin(x[0]) - 0.2 * x[1]]


@pytest.mark.parametrize("late", [0, 8])
def test_a_heater_behind_a_map_and_a_delay_keeps_its_temperature_when_the_room_warms(late):
    losses = np.array([[1, -1], [-1, 1.3]])
    model = ph.PortHamiltonian(
        2, 1, H=np.diag([0.2, 0.05]), J=0 * losses, R=losses, G=[1, 0], sensor=[0, 0.05]
    )
    one = torch.ones(1).double()
    square = InputMap(
        Monomials(0 * one, one, -np.inf * one, np.inf * one, [], [[0], [0, 0]]), one.repeat(2, 1, 1)
    )
    square.weight.data[:, 0, 0] = torch.tensor([-1, 1])
    model.input_map, model.delay = square, 2.0 * late

    def plant(t, x, u):
        return -losses @ (x * [0.2, 0.05]) + [0.9 * u**2, 0.3 * 0.6 * (t > 400)]

    regulator = ph.Regulator(model, {"z1": 2.0}, dt=2.0, limits=(0, 1.2))
    x, u = loop(regulator, plant, [0, 0], lambda x: {"z": x[1] / 20}, 2.0, 400, late=late)
    assert u.min() >= 0 and u.max() == pytest.approx(1.2) and x[:200, 1].max() / 20 < 2.06
    assert abs(x[150:200, 1].mean() / 20 - 2) < 0.005 and abs(x[350:, 1].mean() / 20 - 2) < 0.005


@pytest.mark.parametrize("measured", [1, 2])
def test_a_pendulum_is_held_upright_under_a_load_and_then_moved(measured):
    regulator, read = ph.Regulator(pendulum(0.2), {"angle": np.pi}, dt=0.1), lambda x: {"x": x[:measured]}
    x, _ = loop(regulator, lambda t, x, u: swing(t, x, u + 0.8 * (t > 8)), [0, 0], read, 0.1, 200)
    assert x[:80, 0].max() < np.pi + 0.15 and abs(x[150:, 0].mean() - np.pi) < 0.005
    assert regulator.observer.disturbance.item() == pytest.approx(0.8, abs=0.03)
    regulator.aim({"angle": 1.0})
    assert regulator.update(20.0, x=x[-1, :measured]).item() < -5


def test_a_limit_that_holds_for_long_winds_nothing_up():
    def plant(t, x, u):
        return [x[1], u - x[0] - 0.2 * x[1] - 3 * (5 < t < 40)]

    for measured in (1, 2):
        regulator = ph.Regulator(oscillator(), {"x1": 1.0}, dt=0.2, limits=(-2, 2))
        x, u = loop(regulator, plant, [1, 0], lambda x, k=measured: {"x": x[:k]}, 0.2, 300)
        assert (u[150:200] == 2).all() and abs(x[250:, 0] - 1).max() < 0.02


def test_a_load_that_no_port_explains_leaves_no_offset():
    """A boost converter reads its current and its voltage, and its load resistance falls by a third."""
    model = ph.from_equations(
        states=["current", "voltage"],
        inputs=["duty"],
        H="(current**2 + voltage**2)/2",
        J=[[0, "duty - 1"], ["1 - duty", 0]],
        R=[0.02, "1/load"],
        source=[1, 0],
        constants={"load": 3.0},
    )

    def plant(t, x, u):
        return [1 - (1 - u) * x[1] - 0.02 * x[0], (1 - u) * x[0] - x[1] / (3 if t < 30 else 2)]

    observer = ph.Observer(model, noise=0.002)
    regulator = ph.Regulator(model, {"voltage": 2.0}, dt=0.2, limits=(0, 0.9), observer=observer)
    x, _ = loop(regulator, plant, [0.4, 1], lambda x: {"x": x}, 0.2, 600)
    assert abs(x[500:, 1].mean() - 2) < 0.005


def test_the_gains_allow_for_a_coarse_sample():
    x, _ = loop(ph.Regulator(pendulum(0.2), [1, 0], dt=0.6), swing, [0, 0], lambda x: {"x": x[0]}, 0.6, 60)
    assert abs(x[40:, 0] - 1).max() < 0.02
    with pytest.raises(ValueError, match="does not settle"):
        ph.Regulator(pendulum(0.2), [1, 0], dt=0.6, stiffness=30, damping=10)
    with pytest.raises(ValueError, match="dt must be the time between samples"):
        ph.Regulator(pendulum(), torch.zeros(2), dt=0)


@pytest.mark.parametrize("modal", [False, True])
def test_a_motors_angle_is_held_in_either_of_its_forms(modal):
    """The angle stores next to no energy, or is split into a lag and an integrator on which J - R is zero."""
    parts = {"H": np.diag([1e-7, 1]), "J": [[0, 1], [-1, 0]], "G": [0, 8], "sensor": [1, 0]}
    if modal:
        parts = {"H": np.eye(2), "J": np.zeros((2, 2)), "G": [1, 1], "sensor": [1, -1]}
    model = ph.PortHamiltonian(2, 1, **parts, R=np.diag([0, 8]))
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(100, 2)) * [1, 3])
    model.region = region_of(x, 0 * x[0], [])
    regulator = ph.Regulator(model, {"z1": 1.0}, dt=0.05)
    x, _ = loop(
        regulator, lambda t, x, u: [x[1], 8 * (u + 0.3 - x[1])], [0, 0], lambda x: {"z": x[0]}, 0.05, 200
    )
    assert abs(x[150:, 0] - 1).max() < 0.02
