"""Additions to a model that already fits."""

import numpy as np
import pytest
import torch
from torch import nn

import torchph as ph
from torchph.model.known import ConstantMatrix, QuadraticEnergy
from torchph.model.resistors import Resistors
from torchph.training import extend

J, ROLES = [[0, 1], [-1, 0]], ("H", "J", "R", "G", "sensor")
X, U = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).split([2, 1], 1)


class Own(nn.Module):
    def __init__(self, role, size=0.5):
        super().__init__()
        self.role, self.size = role, nn.Parameter(torch.tensor(size))

    def forward(self, x, v=None):
        matrices = {"J": x.new_tensor(J), "R": torch.eye(2).to(x), "G": x.new_ones(2, 1)}
        value = self.size * x[:, 0] ** 4
        return value[:, None, None] * matrices[self.role] if self.role in matrices else value


@pytest.fixture
def base():
    """A mass and a spring, with dry friction that feels the effort."""
    H, row = QuadraticEnergy(torch.tensor([[2.0, 0], [0, 1]]).double()), X.new_tensor([[0, 1, 0, -1, 0.5]])
    R = Resistors(ConstantMatrix(0 * H.matrix), H, row, 0 * row, row.new_tensor([[0], [-1]]))
    return ph.PortHamiltonian(2, 1, H=H, J=J, R=R, G=[0, 1], sensor=[1, 0], delay=0.1)


def additions(kind):
    arrays = {"H": np.eye(2), "J": J, "R": np.eye(2), "G": [1, 1], "sensor": [0, 1]}
    return {role: {"kernels": True, "modules": Own(role), "arrays": arrays[role]}[kind] for role in ROLES}


def answers(model, x=X):
    return model(x, U), model.energy(x), model.output(x), model.reading(x, U), model.delay


def shaken(model):
    generator = torch.Generator().manual_seed(1)
    for name, weight in model.named_parameters():
        if name.endswith("weight"):
            noise = torch.randn(weight.shape, dtype=weight.dtype, generator=generator)
            weight.data = -noise.abs() if weight.numel() == 1 else noise
    return model


@pytest.mark.parametrize("kind", ["kernels", "modules", "arrays"])
def test_it_starts_as_the_model_and_every_addition_can_learn(base, kind):
    model = extend(base, **additions(kind), states=X)
    torch.testing.assert_close(answers(model, 5 * X), answers(base, 5 * X), rtol=1e-14, atol=1e-14)
    (model(X, U).square().sum() + model.reading(X, U).square().sum()).backward()
    for whole in (*model.parts.values(), model.sensor):
        (weight,) = (own for name, own in whole.terms[1].named_parameters() if name.endswith("weight"))
        assert weight.grad.any()
    assert isinstance(base.parts["H"], QuadraticEnergy) and base.parts["R"].energy is base.parts["H"]


def test_a_module_that_starts_at_zero_can_learn(base):
    model = extend(base, H=(own := Own("H", 0.0)))
    assert torch.equal(model(X, U), base(X, U))
    model(X, U).square().sum().backward()
    assert own.size.grad != 0


@pytest.mark.parametrize("kind", ["kernels", "modules", "arrays"])
def test_any_weights_are_passive_and_come_back_from_a_file(base, kind):
    model = shaken(extend(base, **additions(kind), states=X))
    x = X * torch.logspace(-1, 2, len(X))[:, None]
    gained, supplied = (model.effort(x) * model(x, U)).sum(1), (model.output(x) * U).sum(1)
    assert (gained <= supplied + 1e-9 * supplied.abs()).all()
    assert (model.energy(x) - base.energy(x)).min() > (-12 if kind == "kernels" else 0)
    assert model.parts["R"].terms[0].energy is model.parts["H"]
    ph.save(model, "m.safetensors")
    loaded = ph.load("m.safetensors", modules=additions(kind) if kind == "modules" else None)
    torch.testing.assert_close(answers(loaded), answers(model), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["kernels", "arrays"])
def test_additions_export(base, kind):
    model = shaken(extend(base, **additions(kind), features=ph.features.RandomFourier(4), states=X))
    dx, _, z = ph.to_casadi(model)(X[0].numpy(), U[0].numpy())
    np.testing.assert_allclose(dx.full()[:, 0], model(X, U)[0].detach(), rtol=1e-9)
    np.testing.assert_allclose(z.full()[:, 0], model.reading(X, U)[0].detach(), rtol=1e-9)
    assert len(ph.equations(model).dx) == 2


def test_a_file_cannot_hold_a_loss_whose_gate_could_turn_negative(base):
    model = extend(base, R=np.eye(2))
    model.parts["R"].terms[1].signed = True
    with pytest.raises(ValueError, match="must not be signed"):
        ph.save(model, "m.safetensors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to add"),
        ({"H": True}, "remembers no data"),
        ({"H": ph.kernels.Polynomial(3)}, "unbounded below"),
        ({"R": -np.eye(2)}, "semidefinite"),
        ({"sensor": np.eye(2)}, "gives 2 readings"),
        ({"H": True, "states": U}, "rows of 2 finite numbers"),
        ({"H": lambda x: x[:, 0].sqrt()}, "addition to H, the model is NaN"),
    ],
)
def test_bad_additions_are_named(base, options, message):
    with pytest.raises(ValueError, match=message):
        extend(base, **options)


def test_a_network_is_extended_block_by_block(base):
    base.delay = 0
    with pytest.raises(ValueError, match="Extend its blocks"):
        extend(ph.interconnect([base, base], torch.zeros(2, 2)), R=np.eye(4))
    block = shaken(extend(base, H=True, R=True, states=X))
    ph.save(ph.interconnect([block, base], torch.zeros(2, 2)), "m.safetensors")
    flow = ph.load("m.safetensors")(X.repeat(1, 2), U.repeat(1, 2))
    torch.testing.assert_close(flow, torch.cat([block(X, U), base(X, U)], 1))
