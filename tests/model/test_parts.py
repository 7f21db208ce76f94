import copy

import pytest
import torch

import torchph as ph


def test_the_effort_is_the_gradient_of_the_energy(learned, points):
    model, x = learned, points[0].clone().requires_grad_()
    torch.testing.assert_close(model.effort(x), torch.autograd.grad(model.energy(x).sum(), x)[0])


def test_the_model_is_its_equation_and_creates_no_energy(learned, points):
    model, (x, u) = learned, points
    J, R, effort, port = model.J(x), model.R(x), model.effort(x), model.port_input(u)
    flow = ((J - R) @ effort[..., None] + model.G(x) @ port[..., None])[..., 0]
    torch.testing.assert_close(model(x, u), flow)
    assert torch.equal(J, -J.mT) and (torch.linalg.eigvalsh(R) > -1e-12 * R.norm(dim=(1, 2))[:, None]).all()
    supplied = (model.output(x) * port).sum(1)
    torch.testing.assert_close((effort * flow).sum(1), supplied - model.dissipation(x))


def test_any_batch_shape_gives_the_same_rows(learned, points):
    model, (x, u) = learned, points
    rows = model(x, u)
    torch.testing.assert_close(model(x.reshape(5, 6, 3), u.reshape(5, 6, 2)).flatten(0, 1), rows)
    torch.testing.assert_close(model(x[7].numpy(), u[7].tolist()), rows[7])
    torch.testing.assert_close(torch.vmap(model)(x, u), rows)


def test_a_cast_copy_leaves_the_original_alone(learned, points):
    x, u = (signal[:10] for signal in points)
    single = copy.deepcopy(learned).to(torch.float32)(x, u)
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), learned(x, u), rtol=1e-2, atol=1e-2)


def test_the_rank_of_r_can_change_while_an_old_graph_lives(learned, points):
    model, part = learned, learned.parts["R"]
    earlier = model(*points)
    part.resize(5)
    later = model(*points)
    later.sum().backward()
    torch.testing.assert_close(later, earlier)
    assert part.weight.grad.shape[-1] == 5


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"J": [[0, 1], [1, 0]]}, r"skew.*J\[0, 1\] = 1"),
        ({"R": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"G": [1, 2, 3]}, r"must be \(2, 1\)"),
        ({"H": ph.kernels.Gaussian(1.0)}, "needs features="),
        ({"H": lambda x: x}, "H must map states"),
    ],
)
def test_bad_parts_are_named(parts, message):
    good = {"H": torch.eye(2), "J": [[0, 1], [-1, 0]], "R": torch.eye(2), "G": [0, 1]}
    with pytest.raises(ValueError, match=message):
        ph.PortHamiltonian(2, 1, **good | parts)


def test_no_command_is_a_command_of_zero(learned, points):
    model, x, zero = learned, points[0], torch.zeros(2)
    model.sensor = torch.ones(1, 5)
    assert model.port_input(zero).any()
    torch.testing.assert_close(model(x), model(x, zero))
    torch.testing.assert_close(model.reading(x), model.reading(x, zero))


@pytest.mark.parametrize("seed", range(5))
def test_declared_zeros_hold_and_all_other_entries_are_free(seed):
    generator, kernel = torch.Generator().manual_seed(seed), ph.kernels.Gaussian(1.0)
    zeros = {role: torch.rand(4, 2 if role == "G" else 4, generator=generator) < 0.25 for role in "JRG"}
    parts = dict.fromkeys("HJRG", kernel)
    model = ph.PortHamiltonian(4, 2, **parts, features=ph.features.RandomFourier(3), zeros=zeros)
    x, empty = torch.randn(4, generator=generator), zeros["R"].diagonal()
    assert torch.equal(model.G(x) == 0, zeros["G"])
    assert torch.equal(model.J(x) == 0, zeros["J"] | zeros["J"].T | torch.eye(4, dtype=torch.bool))
    assert torch.equal(model.R(x) == 0, zeros["R"] | zeros["R"].T | empty | empty[:, None])
