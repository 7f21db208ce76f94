import pytest
import torch

import torchph as ph
from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.library import TermLibrary
from torchph.identification.terms.shapes import ONE
from torchph.identification.terms.term import PriorKnowledge, Term
from torchph.solvers.jacobian import Sensitivity, predict
from torchph.solvers.scales import measure


@pytest.fixture
def assembly():
    """Three states, one an angle, and two ports, with every kind of term and random weights."""
    generator = torch.Generator().manual_seed(0)
    x, dx, u, y = torch.randn(40, 10, dtype=torch.float64, generator=generator).split([3, 3, 2, 2], 1)
    scales = measure(ph.Samples(x=x, dx=dx, u=u, y=y), {}, [2])
    words = TermLibrary(PriorKnowledge(angles=[2], features=ph.features.Nystrom(x, 4)), scales, x, u)
    terms = [Term("bowl", row, column) for row, column in ((0, 0), (1, 0), (2, 0), (2, 1))]
    for place, row, column in (("H", 0, 0), ("J", 0, 2), ("R", 1, 0), ("G", 2, 1)):
        shapes = words.shapes(place)
        picked = [*shapes.powers(3, 2)[::5], shapes.forms(3, (0, 1)), *shapes.bends(0)[::7]]
        terms += [Term(place, row, column, shape) for shape in (*picked, shapes.kernels((0, 2))[0])]
    terms += [Term("J", 0, 1), Term("R", 0, 0), Term("R", 2, 3), Term("G", 0, 0), Term("offset", 1)]
    terms += [Term("map", 1, 0, shape) for shape in (ONE, words.commands.bends(1)[3])]
    built = Assembly(words, terms)
    built.vector = 0.3 * torch.randn(len(built.owner), dtype=torch.float64, generator=generator)
    built.set(built.vector.numpy())
    return built


@pytest.fixture
def points():
    """States and inputs, some of them far beyond the data."""
    values = torch.randn(30, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return (values * torch.logspace(-1, 1.3, 30)[:, None]).split([3, 2], 1)


@torch.no_grad()
def test_the_jacobian_in_the_weights_agrees_with_differences(assembly, points):
    model, step = assembly.model, 1e-6 * assembly.vector.flip(0)
    change = assembly.jacobian(Sensitivity(model, *points)) @ step
    ends = []
    for sign in (1, -1):
        assembly.set((assembly.vector + sign * step).numpy())
        ends.append(predict(model, *points) + torch.nn.functional.pad(model.output_offset, (3, 0)))
    torch.testing.assert_close(change, (ends[0] - ends[1]) / 2, rtol=1e-5, atol=1e-12)
