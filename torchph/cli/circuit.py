"""The paper's example: a capacitor, a saturating inductor and a nonlinear resistor in series.

The states are the charge q and the flux φ. The input is the voltage, and the output the current i = atanh φ.
"""

from importlib.resources import as_file, files

import numpy as np
import torch
from torch import Tensor, nn

from torchph.data.reading import read_samples
from torchph.data.samples import Samples
from torchph.data.trajectory import Trajectory
from torchph.model import PortHamiltonian
from torchph.simulation import simulate

J = [[0.0, 1.0], [-1.0, 0.0]]
G = [[0.0], [1.0]]
# The seed of the input under which the sixteen samples were taken.
SAMPLED_SEED = 0
_ROWS_A_SECOND = 10


class _Energy(nn.Module):
    """H = q²/2 + φ atanh φ + ½ log(1 − φ²)."""

    def forward(self, x: Tensor) -> Tensor:
        q, flux = x.unbind(-1)
        return q**2 / 2 + flux * flux.atanh() + torch.log1p(-(flux**2)) / 2


class _Resistor(nn.Module):
    """R = diag(0, 0.1 + i²)."""

    def forward(self, x: Tensor) -> Tensor:
        resistance = 0.1 + x[..., 1].atanh() ** 2
        return torch.stack([torch.zeros_like(resistance), resistance], -1).diag_embed()


def true_circuit() -> PortHamiltonian:
    return PortHamiltonian(2, 1, H=_Energy(), J=J, R=_Resistor(), G=G)


def circuit_samples() -> Samples:
    with as_file(files("torchph.cli") / "circuit.csv") as path:
        return read_samples(path, states=["q", "phi"], derivatives=["dq", "dphi"], inputs="u", outputs="y")


@torch.no_grad()
def experiment(seconds: int, *, seed: int, amplitude: float = 0.1) -> Trajectory:
    """Run the true circuit from rest, under a voltage that takes a new random level every second."""
    levels = np.random.default_rng(seed).uniform(-amplitude, amplitude, seconds + 1)
    rows = np.arange(seconds * _ROWS_A_SECOND + 1)
    return simulate(true_circuit(), [0.0, 0.0], rows / _ROWS_A_SECOND, levels[rows // _ROWS_A_SECOND])
