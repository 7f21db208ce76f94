"""Known port-Hamiltonian blocks, written as a user would write them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchph as ph

CANONICAL = [[0.0, 1.0], [-1.0, 0.0]]


class PendulumEnergy(nn.Module):
    """H = 2 (1 − cos θ) + p² / 2, for the states (θ, p) · units."""

    def __init__(self, units: tuple[float, float] = (1.0, 1.0)) -> None:
        super().__init__()
        self.register_buffer("units", torch.tensor(units, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        angle, momentum = (x / self.units).unbind(-1)
        return 2 * (1 - angle.cos()) + momentum**2 / 2

    def gradient(self, x: Tensor) -> Tensor:
        angle, momentum = (x / self.units).unbind(-1)
        return torch.stack([2 * angle.sin(), momentum], -1) / self.units


class Mapped(nn.Module):
    """An input map, from a function of the commands (..., m)."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, u: Tensor) -> Tensor:
        return self.function(u)


def pendulum(friction: float = 0.3, units: tuple[float, float] = (1.0, 1.0)) -> ph.PortHamiltonian:
    """A pendulum with viscous friction and a torque at its pivot."""
    a, b = units
    return ph.PortHamiltonian(
        2,
        1,
        H=PendulumEnergy(units),
        J=[[0, a * b], [-a * b, 0]],
        R=[[0, 0], [0, friction * b * b]],
        G=[0, b],
        names=ph.Names(states=["angle", "momentum"], inputs="torque", outputs="speed"),
    )


def oscillator(stiffness: float = 1.0, friction: float = 0.2) -> ph.PortHamiltonian:
    """A unit mass on a linear spring, pushed by a force."""
    return ph.PortHamiltonian(
        2, 1, H=[[stiffness, 0], [0, 1]], J=CANONICAL, R=[[0, 0], [0, friction]], G=[0, 1]
    )


def spring(stiffness: float = 1.0) -> ph.PortHamiltonian:
    """A spring whose input is the speed of its stretching and whose output is its force."""
    names = ph.Names(states="stretch", inputs="rate", outputs="tension")
    return ph.PortHamiltonian(1, 1, H=[[stiffness]], J=[[0]], R=[[0]], G=[[1]], names=names)


def stiff_pendulum(ratio: float = 1e6) -> ph.PortHamiltonian:
    """A pendulum braked by a coil whose time constant is `ratio` times shorter than a second."""
    coil = ph.PortHamiltonian(1, 1, H=[[ratio]], J=[[0]], R=[[1]], G=[[1]])
    return ph.feedback(pendulum(0.0), coil)


def kernel_model(n_states: int = 2, n_inputs: int = 1, *, seed: int = 0) -> ph.PortHamiltonian:
    """A model in which every part depends on the state, with random weights."""
    kernel, features = ph.kernels.Gaussian(1.5), ph.features.RandomFourier(6, seed=seed)
    model = ph.PortHamiltonian(
        n_states, n_inputs, H=kernel, J=kernel, R=kernel, G=kernel, features=features, seed=seed
    )
    with torch.no_grad():
        for part in model.parts.values():
            for weight in part.parameters(recurse=False):
                weight.mul_(6)
    return model
