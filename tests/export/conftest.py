"""Models that between them have every kind of term. Their data lies in [−1, 1]ⁿ."""

import functools

import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.exported import COMPILER, Compiled
from torchph.features.ridges import Ridges
from torchph.features.terms import Affine, Bends, Mixed, Monomials, One, Stack
from torchph.kernels import Constant, Gaussian, Matern, Periodic, Polynomial
from torchph.model import from_equations
from torchph.model.known import ConstantMatrix, QuadraticEnergy
from torchph.model.learned import (
    Bowl,
    Dissipation,
    Energy,
    EnergySum,
    InputMap,
    InputMatrix,
    Interconnection,
    Wall,
)
from torchph.model.region import Region
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor

J, G = [[0, 1], [-1, 0]], [[0], [1]]


def tensor(values):
    return torch.tensor(np.array(values, float))


def cloud(rows, n, seed=0):
    return tensor(np.random.default_rng(seed).uniform(-1, 1, (rows, n)))


def with_region(model, centre=0.0):
    n = model.n_states
    middle = tensor([0] * n) + tensor(centre)
    model.region = Region(middle, tensor([1.2] * n), torch.zeros(n, dtype=bool), middle + cloud(200, n), 0.3)
    return model


def part(kind, basis, shape, *more, weights=None):
    made = kind(basis, torch.ones(basis.size, *shape, dtype=torch.float64), *more)
    given = cloud(basis.size, shape[0] * shape[1], basis.size) if weights is None else tensor(weights)
    made.weight.data = given.reshape(made.gain.shape)
    return made


def powers(factors, centre=(0, 0), angles=()):
    n = len(centre)
    return Monomials(tensor(centre), tensor([0.5] * n), tensor([-4] * n), tensor([4] * n), angles, factors)


def bends(states, sides, exponents):
    rows = [[0.2, 0.5, -4, 4, side, 0.1, power] for side, power in zip(sides, exponents, strict=True)]
    return Bends(torch.tensor(states), tensor(rows).T)


def ridges(rows, sides, exponents, reach=5):
    base, table = tensor(rows), tensor([[-reach] * len(rows), [reach] * len(rows), sides, exponents])
    return Ridges(tensor([0] * (base.shape[1] - 2)), base, 0 * base, table)


def resistors(energy, rest, rows, sides, exponents):
    return Resistors(
        ConstantMatrix(tensor(rest)), energy, tensor(rows), 0 * tensor(rows), tensor([sides, exponents])
    )


def spring(centre=0.0, **options):
    """With q = x1 − centre: dq/dt = x2 and dx2/dt = u − 2 q − q³ − x2 / 2, but for the bowl's floor."""
    root = [[0, 0], [2**0.5, 0], [0, 1]]
    bowl = part(Bowl, Affine(tensor([centre, 0]), tensor([1, 1])), (2, 1), 1e-6, weights=root)
    quartic = part(Energy, powers([[0] * 4], (centre, 0)), (1, 1), weights=[0.5**4 / 4])
    wall = Wall(tensor([centre - 2, -2]), tensor([centre + 2, 2]), tensor([3, 0]))
    H = EnergySum([bowl, quartic, wall])
    return with_region(ph.PortHamiltonian(2, 1, H=H, J=J, R=np.diag([0, 0.5]), G=G, **options), (centre, 0))


def friction(width=1e-3):
    """A mass with dry friction, dx2/dt = u − 0.25 x2 / |x2|, and no spring."""
    H = part(Bowl, Affine(tensor([0, 0]), tensor([1, 1])), (1, 1), 1e-6, weights=[0, 0, 1])
    R = resistors(H, np.zeros((2, 2)), [[0, 1, 0, np.log(width), 0.5]], [0], [-1])
    return with_region(ph.PortHamiltonian(2, 1, H=H, J=J, R=R, G=G, sensor=[1, 0], delay=0.25))


def laws():
    """An end stop and a one-way stage, each of its own signal, and a sensor that saturates in the data."""
    stop = part(Energy, ridges([[1, -0.5, 0.3, -2]], [1], [2]), (1, 1), weights=[1.5])
    H = EnergySum([QuadraticEnergy(tensor([[2, 0], [0, 1]])), stop])
    rows = [[0.5, 1, 0.2, -2, 0.7], [1, -1, 0.1, -3, 0.4], [0, 1, -0.3, -1, 0.6]]
    R = resistors(H, np.diag([0, 0.1]), rows, [-1, 0, 1], [1, -0.5, 1])
    readout = part(Readout, Affine(tensor([0, 0, 0]), tensor([1, 1, 1])), (1, 1), weights=[0.1, 1, 0.5, 0])
    curve = part(InputMap, ridges([[1, 0.4, -2]], [1], [1], reach=0.8), (1, 1), weights=[-1])
    return with_region(ph.PortHamiltonian(2, 1, H=H, J=J, R=R, G=G, sensor=Sensor(readout, curve)))


def terms():
    centre = (0.3, 0, 0)
    mixed = Mixed(powers([[0, 1], [1, 1], [0, 0, 0]], centre), cloud(3, 2), tensor([0.1, 0.2]))
    shapes = Stack([powers([[0, 0, 1], [3], [4, 0]], centre, [2]), bends([0, 1], [1, 0], [2, 1.5]), mixed])
    wall = Wall(tensor([-2] * 3), tensor([2] * 3), tensor([1, 2, 0]))
    bowl = part(Bowl, Affine(tensor(centre), tensor([1, 2, np.inf])), (2, 1), 1e-6)
    command = part(InputMap, Stack([One(), bends([1], [-1], [1])]), (2, 1), weights=[0.1, -0.2, 0.3, 0.2])
    model = ph.PortHamiltonian(
        3,
        2,
        H=EnergySum([bowl, part(Energy, shapes, (1, 1)), wall]),
        J=part(Interconnection, powers([[], [1]], centre), (3, 3)),
        R=part(Dissipation, Stack([One(), bends([1], [0], [-0.3])]), (3, 1)),
        G=part(InputMatrix, One(), (3, 2)),
        sensor=Sensor(part(Readout, powers([[0], [1, 4]], (0,) * 5), (2, 1))),
    )
    model.input_map = command
    return with_region(model)


def kernels(features):
    H, R = Matern(1.0, nu=2.5) + Gaussian([1.0, 2.0]), Matern(1.0, nu=0.5, dims=[1]) + Constant(1.0)
    turning = Periodic(1.0, dims=[0]) * Matern(2.0, nu=1.5, dims=[1])
    return ph.PortHamiltonian(2, 1, H=H, J=turning, R=R, G=Gaussian(1.0), features=features)


def polynomial():
    k, features = Polynomial(2), ph.features.Nystrom(cloud(20, 2), 4)
    return with_region(ph.PortHamiltonian(2, 0, H=k, J=J, R=Constant(1.0), features=features))


def network():
    passed_on = spring(sensor=[[1, 0, 0.5]])
    return ph.interconnect({"a": laws(), "b": passed_on}, [[0, 1], [-1, -0.3]], external=[1])


class Pendulum(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k = torch.nn.Parameter(tensor(1.75))

    def forward(self, x):
        return x[:, 1] ** 2 / 0.8 + self.k * (1 - x[:, 0].cos())


def own():
    """Every part that can be is the user's own module or function."""

    def drag(x):
        return torch.stack([0 * x[:, 0], 0.1 + 0.3 * x[:, 1].abs()], 1).diag_embed()

    def sensor(x, v):
        return torch.stack([x[:, 0].relu() + v[:, 0], x[:, 1].sigmoid()], 1)

    return with_region(ph.PortHamiltonian(2, 1, H=Pendulum(), J=J, R=drag, G=G, sensor=sensor))


def converter():
    """The user's equations, with a source, and a duty cycle that steers J and R."""
    return with_region(
        from_equations(
            states=["flux", "charge"],
            inputs=["duty"],
            H="flux**2/(2*L) + charge**2/(2*C)",
            J=[[0, "duty - 1"], ["1 - duty", 0]],
            R=["r*duty**2", "1/load"],
            source=["E", 0],
            sensors={"current": "flux/L"},
            constants={"L": 0.5, "C": 0.2, "r": 1e-9, "load": 4.0, "E": 2.0},
        )
    )


MODELS = {
    "spring": spring,
    "friction": friction,
    "laws": laws,
    "terms": terms,
    "sections": lambda: kernels(ph.features.Nystrom(cloud(20, 2), 3)),
    "waves": lambda: kernels(ph.features.RandomFourier(4)),
    "polynomial": polynomial,
    "network": network,
    "own": own,
    "converter": converter,
}


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]()


@pytest.fixture
def build():
    """Return one of the models by name, with options."""
    return lambda name, **options: MODELS[name](**options)


@pytest.fixture
def points():
    def drawn(model, reach=0.9):
        values = reach * cloud(40, model.n_states + model.n_inputs, 1).numpy()
        return np.split(values, [model.n_states], 1)

    return drawn


@pytest.fixture
def compiled(tmp_path):
    if COMPILER is None:
        pytest.skip("There is no C compiler.")
    return functools.partial(Compiled, folder=tmp_path)
