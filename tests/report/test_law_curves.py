import numpy as np
import torch

import torchph as ph
from torchph.features.ridges import Ridges
from torchph.features.terms import Affine
from torchph.model.known import QuadraticEnergy
from torchph.model.learned import Energy, EnergySum, InputMap
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor
from torchph.report.balance import Scale
from torchph.report.laws import laws

X = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (201, 2)))
U = torch.linspace(-2, 2, 201, dtype=torch.float64)[:, None]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def power(direction, exponent):
    """Return the basis |direction·x|^exponent."""
    base = tensor([[*direction, 0, -30]])
    return Ridges(tensor([0] * len(direction)), base, 0 * base, tensor([[-9], [9], [0], [exponent]]))


def weighted(kind, basis, weights):
    part = kind(basis, tensor(weights)[:, None, None])
    part.weight.data.fill_(1)
    return part


def oscillator():
    return ph.PortHamiltonian(2, 1, H=np.eye(2), J=[[0, 1], [-1, 0]], R=np.diag([0, 0.5]), G=[[0], [1]])


def test_a_linear_model_has_no_curve():
    assert laws(oscillator(), X, U, {}) == []


def test_each_law_is_drawn_whole_with_its_linear_part():
    model = oscillator()
    H = model.parts["H"] = EnergySum(
        [QuadraticEnergy(tensor([[1, 0], [0, 1]])), weighted(Energy, power([1, 0], 4), [0.25])]
    )
    drag = tensor([[0, 1, 0, -30, 2]])
    model.parts["R"] = Resistors(model.parts["R"], H, drag, 0 * drag, tensor([[0], [1]]))
    model.input_map = weighted(InputMap, power([1], 1), [0.5])
    readout = weighted(Readout, Affine(tensor([0] * 3), tensor([1] * 3)), [0, 2, 0, 0])
    model.sensor = Sensor(readout, weighted(InputMap, power([1], 2), [3]))
    expected = {
        "input map": lambda u: u + u.abs() / 2,
        "sensor curve": lambda s: s + 3 * s**2,
        "loss": lambda v: v / 2 + 4 * v * v.abs(),
        "spring": lambda q: q + q**3,
    }
    found = laws(model, X, U, {})
    assert [law.title for law in found] == list(expected)
    for law in found:
        torch.testing.assert_close(law.values, expected[law.title](law.signal))
        torch.testing.assert_close(law.signal.aminmax(), law.seen.aminmax())


def test_friction_is_a_torque_against_the_speed():
    model = ph.from_equations(
        states=["speed"],
        H="I*speed**2/2",
        J=[[0]],
        R=["(b + c*speed**2)/I**2"],
        constants={"I": 0.01, "b": 2, "c": 3},
    )
    (law,) = laws(model, X[:, :1], U[:, :0], {"speed": "rad/s"}, Scale("J", "W"))
    assert (law.across, law.up) == ("speed (rad/s)", "opposing force (W per rad/s)")
    torch.testing.assert_close(law.values, 2 * law.signal + 3 * law.signal**3)


def test_resistors_of_one_mix_make_one_curve():
    model, rows = oscillator(), tensor([[1, -1, 0, -30, 1], [-2, 2, 0, -30, 1]])
    table = tensor([[0, 0], [1, 2]])
    model.parts["R"] = Resistors(model.parts["R"], model.parts["H"], rows, 0 * rows, table)
    (law,) = laws(model, X, U, {})
    torch.testing.assert_close(law.seen, X[:, 0] - X[:, 1])
    torch.testing.assert_close(law.values, law.signal * law.signal.abs() + 16 * law.signal**3)
