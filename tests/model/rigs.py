"""Textbook rigs as equations, each beside its dx/dt worked out by hand, and models of special parts."""

import torch
from torch import nn

import torchph as ph
from torchph.features.terms import Affine
from torchph.model.learned import Dissipation, Interconnection
from torchph.model.resistors import Resistors
from torchph.model.steering import Steered
from torchph.model.sums import PartSum

PENDULUM = {
    "states": ["angle", "momentum"],
    "inputs": ["torque"],
    "H": "momentum**2 / (2*inertia) + k*(1 - cos(angle))",
    "J": [[0, 1], [-1, 0]],
    "R": [[0, 0], [0, "b"]],
    "G": [0, 1],
    "sensors": {"encoder": "angle"},
    "constants": {"inertia": 0.4, "k": 1.8, "b": 0.1},
}
MOTOR = {
    "states": ["flux", "momentum"],
    "inputs": ["voltage"],
    "H": "flux^2/(2*L) + momentum^2/(2*I)",
    "J": [[0, "-K"], ["K", 0]],
    "R": ["r", "b"],
    "G": [1, 0],
    "source": [0, "-load"],
    "sensors": {"current": "flux/L", "power": "voltage*flux/L"},
    "constants": {"L": 0.5, "I": 0.2, "K": 0.7, "r": 1.2, "b": 0.1, "load": 0.3},
}
CART_POLE = {
    "states": ["x", "theta", "p", "q"],
    "inputs": ["force"],
    "definitions": {"det": "m*l**2*(M + m*sin(theta)**2)"},
    "H": "(m*l**2*p**2 - 2*m*l*cos(theta)*p*q + (M + m)*q**2) / (2*det) - m*g*l*cos(theta)",
    "J": [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, -1, 0, 0]],
    "R": [0, 0, "b", 0],
    "G": [0, 0, 1, 0],
    "constants": {"M": 1.0, "m": 0.3, "l": 0.5, "b": 0.2, "g": 9.81},
    "fixed": ["g"],
    "angles": ["theta"],
    "measured": ["x", "theta"],
}
BOOST = {
    "states": ["flux", "charge"],
    "inputs": ["duty"],
    "H": "flux**2/(2*L) + charge**2/(2*C)",
    "J": [[0, "-(1 - duty)"], ["1 - duty", 0]],
    "R": ["r*duty", "1/load"],
    "source": ["E", 0],
    "constants": {"L": 0.5, "C": 0.2, "r": 0.1, "load": 4.0, "E": 2.0},
}
TANKS = {
    "states": ["upper", "lower"],
    "inputs": ["pump"],
    "definitions": {"drain": "k1/sqrt(upper) + spill*max(upper - 1, 0)/upper"},
    "H": "(upper**2 + lower**2)/2",
    "J": [[0, 0], [0, 0]],
    "R": [
        ["drain + pipe/sqrt(upper - lower)", "-pipe/sqrt(upper - lower)"],
        ["-pipe/sqrt(upper - lower)", "k2/sqrt(lower) + pipe/sqrt(upper - lower)"],
    ],
    "G": ["gain", 0],
    "constants": {"k1": 0.3, "k2": 0.4, "spill": 5, "pipe": 0.6, "gain": 2},
}
DRIVE = {
    "states": ["position", "p"],
    "inputs": ["force"],
    "definitions": {"v": "p/m"},
    "H": "m*v**2/2",
    "J": [[0, 1], [-1, 0]],
    "R": [0, "viscous + dry*tanh(v/0.05)/v"],
    "G": [0, 1],
    "source": [0, "offset"],
    "constants": {"m": 2, "viscous": 0.5, "dry": 0.3, "offset": 0},
}


def pendulum(angle, momentum, torque, inertia, k, b):
    return momentum / inertia, torque - k * angle.sin() - b * momentum / inertia


def motor(flux, momentum, voltage, L, I, K, r, b, load):
    current, speed = flux / L, momentum / I
    return voltage - r * current - K * speed, K * current - b * speed - load


def cart_pole(x, theta, p, q, force, M, m, l, b, g):
    coupling, one = m * l * theta.cos(), torch.ones_like(x)
    mass = torch.stack([(M + m) * one, coupling, coupling, m * l**2 * one], -1).unflatten(-1, (2, 2))
    v, w = torch.linalg.solve(mass, torch.stack([p, q], -1)).unbind(-1)
    return v, w, force - b * v, -m * l * theta.sin() * (g + v * w)


def boost(flux, charge, duty, L, C, r, load, E):
    current, voltage = flux / L, charge / C
    return E - (1 - duty) * voltage - r * duty * current, (1 - duty) * current - voltage / load


def tanks(upper, lower, pump, k1, k2, spill, pipe, gain):
    across = pipe * (upper - lower).sign() * (upper - lower).abs().sqrt()
    return gain * pump - k1 * upper.sqrt() - spill * (upper - 1).relu() - across, across - k2 * lower.sqrt()


def drive(position, p, force, m, viscous, dry, offset):
    return p / m, force + offset - viscous * p / m - dry * (p / m / 0.05).tanh()


RIGS = {
    "pendulum": (PENDULUM, pendulum),
    "motor": (MOTOR, motor),
    "cart_pole": (CART_POLE, cart_pole),
    "boost": (BOOST, boost),
    "tanks": (TANKS, tanks),
    "drive": (DRIVE, drive),
}
KNOWN = {"H": [[2, 0.5], [0.5, 1]], "J": [[0, 1], [-1, 0]], "R": [[0.1, 0], [0, 0.5]], "G": [[1, 0], [0, 0]]}


def steered():
    """A learned source, and learned terms by which the second input steers J and R."""
    generator = torch.Generator().manual_seed(0)
    model = ph.PortHamiltonian(2, 2, **KNOWN, source=ph.kernels.Constant())
    basis, gain = Affine(torch.zeros(4).double(), torch.ones(4).double()), torch.ones(5, 2, 2).double()
    for role, kind in {"J": Interconnection, "R": Dissipation}.items():
        model.parts[role] = PartSum([model.parts[role], Steered(kind(basis, gain), [1])])
    law, table = torch.tensor([[0, 1, 0, -1, 0.5]]).double(), torch.tensor([[0], [-1]]).double()
    model.parts["R"] = Resistors(model.parts["R"], model.parts["H"], law, 0 * law, table)
    for weight in model.parameters():
        weight.data.normal_(0, 0.3, generator=generator)
    return model


def trainable():
    parts = KNOWN | {"R": [[1, 1], [1, 1]], "source": [0.3, -1], "sensor": [[1, 2, 3, 4]]}
    model = ph.PortHamiltonian(
        2, 2, **{k: nn.Parameter(torch.tensor(own).double()) for k, own in parts.items()}
    )
    model.parts["R"].matrix.data[0, 0] = -0.2
    return model
