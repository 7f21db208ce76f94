import pytest
import torch

from torchph.features.ridges import Ridges
from torchph.features.terms import Affine, One
from torchph.model.learned import Dissipation
from torchph.model.resistors import Resistors


class Draw:
    """Seeded pieces of models."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def __call__(self, *shape):
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def part(self, kind, basis, rows, columns, *more):
        part = kind(basis, self(basis.size, rows, columns), *more)
        part.weight.data = 0.5 * self(*part.gain.shape)
        return part

    def affine(self, n):
        return Affine(self(n), self(n).exp())

    def ridges(self, n):
        table = [[-1, -2, -torch.inf, -1], [1, 1, torch.inf, 2], [1, -1, 0, 0], [1, 2, 1.5, -0.3]]
        ridges = Ridges(self(n), self(4, n + 2) / 2, self(4, n + 2), torch.tensor(table, dtype=torch.float64))
        ridges.weight.data = self(4, n + 2) / 4
        return ridges

    def resistors(self, energy, n):
        table = torch.tensor([[0, 0, 0, 1, -1], [-1, -0.5, 1, 1, 1]], dtype=torch.float64)
        rest = self.part(Dissipation, One(), n, 1)
        resistors = Resistors(rest, energy, self(5, n + 3) / 2, self(5, n + 3), table)
        resistors.weight.data = self(5, n + 3) / 4
        return resistors


@pytest.fixture
def draw():
    return Draw()
