import pytest
import torch

import torchph as ph
from torchph.features.ridges import Ridges
from torchph.features.terms import Affine, Bends, Monomials, One, Stack
from torchph.model.learned import Bowl, Dissipation, Energy, EnergySum, InputMap, InputMatrix, Interconnection


@pytest.fixture
def learned():
    """Three states, one an angle, and two ports, with every kind of basis and random weights."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    def shapes(role):
        edge, law = torch.full((3,), 2.0).double(), torch.tensor([[-2.0], [2], [1], [2]]).double()
        bend = torch.tensor([[0.2], [0.5], [-4], [3], [0], [0.3], [0.5]]).double()
        return Stack(
            [
                One(),
                Monomials(draw(3), edge, -edge, edge, [2], [[0, 0, 1], [1, 3], [4]]),
                Bends(torch.tensor([1]), bend),
                Ridges(draw(3), draw(1, 5) / 2, draw(1, 5), law),
                ph.features.Nystrom(draw(20, 3), 3).basis(ph.kernels.Gaussian(1.0, dims=[0, 2]), 3, role),
            ]
        )

    def part(kind, basis, rows, columns, *more):
        built = kind(basis, draw(basis.size, rows, columns), *more)
        built.weight.data = 0.3 * draw(*built.gain.shape)
        return built

    H = EnergySum([part(Bowl, Affine(draw(3), draw(3).exp()), 3, 1, 1e-3), part(Energy, shapes("H"), 1, 1)])
    J, R = part(Interconnection, shapes("J"), 3, 3), part(Dissipation, shapes("R"), 3, 4)
    model = ph.PortHamiltonian(3, 2, H=H, J=J, R=R, G=part(InputMatrix, shapes("G"), 3, 2))
    model.input_map, model.output_offset = part(InputMap, Affine(draw(2), draw(2).exp()), 2, 1), draw(2)
    return model


@pytest.fixture
def points():
    """States and inputs, some of them far beyond the data."""
    values = torch.randn(30, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return (values * torch.logspace(-1, 1.3, 30)[:, None]).split([3, 2], 1)
