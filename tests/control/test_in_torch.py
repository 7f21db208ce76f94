"""Blocks inside other modules, and under torch's transforms."""

import copy

import pytest
import torch

import torchph as ph
from benchmarks.blocks import CANONICAL, PendulumEnergy, kernel_model, pendulum

X, U = torch.rand(2, 5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Host(torch.nn.Module):
    def __init__(self, block):
        super().__init__()
        self.encoder, self.block = torch.nn.Linear(4, block.n_states).double(), block

    def forward(self, z, u):
        x = self.encoder(z)
        return torch.cat(
            [self.block(x, u[..., :1]), self.block.output(x), self.block.energy(x)[..., None]], -1
        )


@pytest.fixture(params=["exact", "own energy", "neural energy", "identified", "network"])
def host(request, identified_pendulum):
    k, identified = ph.kernels.Matern(1.0), copy.deepcopy(identified_pendulum[0])
    mlp = torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1))
    blocks = {
        "exact": lambda: ph.PortHamiltonian(2, 1, H=k, J=k, R=k, G=k, features=ph.features.Exact(X[:, :2])),
        "own energy": lambda: ph.PortHamiltonian(
            2, 1, H=lambda x: x.cosh().sum(1), J=CANONICAL, R=torch.eye(2), G=[0, 1]
        ),
        "neural energy": lambda: ph.PortHamiltonian(2, 1, H=mlp, J=CANONICAL, R=torch.eye(2), G=[0, 1]),
        "identified": lambda: identified,
        "network": lambda: ph.feedback(ph.feedback(kernel_model(), pendulum()), 0.5),
    }
    return Host(blocks[request.param]())


def test_inference_mode_vmap_and_jacrev(host):
    expected = host(X, U)
    with torch.inference_mode():
        torch.testing.assert_close(host(X, U), expected)
    torch.testing.assert_close(torch.vmap(host)(X, U), expected)
    shift = 1e-6 * torch.eye(4, dtype=torch.float64)
    differences = (host(X[0] + shift, U[:1]) - host(X[0] - shift, U[:1])).T / 2e-6
    torch.testing.assert_close(
        torch.vmap(torch.func.jacrev(host))(X, U)[0], differences, rtol=1e-5, atol=1e-6
    )


def test_functional_call_differentiates_and_gives_the_weights_back(host):
    weights = dict(host.named_parameters())
    swapped = {name: value.detach() for name, value in weights.items()}
    gradients = torch.func.grad(lambda p: torch.func.functional_call(host, p, (X, U)).sum())(swapped)
    assert all(value is weights[name] for name, value in host.named_parameters())
    host(X, U).sum().backward()
    for name, value in weights.items():
        if value.grad is not None:
            torch.testing.assert_close(gradients[name], value.grad)


def test_export_with_any_number_of_rows(host):
    rows = {0: torch.export.Dim("rows")}
    program = torch.export.export(host, (X.clone(), U.clone()), dynamic_shapes=(rows, rows))
    torch.testing.assert_close(program.module()(2 * X[:3], U[:3]), host(2 * X[:3], U[:3]))


def test_a_model_can_still_be_saved_after_an_export(tmp_path):
    model = pendulum()
    torch.export.export(model, (X[:, :2],))
    ph.save(model, tmp_path / "model")
    assert torch.equal(
        ph.load(tmp_path / "model", modules={"H": PendulumEnergy()})(X[:, :2]), model(X[:, :2])
    )
