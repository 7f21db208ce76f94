"""Ridges and resistors as torch modules."""

import copy

import pytest
import torch
from torch.func import functional_call

import torchph as ph
from torchph.model.learned import Bowl, Energy, EnergySum


@pytest.fixture
def model(draw):
    H = EnergySum([draw.part(Bowl, draw.affine(2), 2, 1, 0.1), draw.part(Energy, draw.ridges(2), 1, 1)])
    return ph.PortHamiltonian(2, H=H, J=[[0, 1], [-1, 0]], R=draw.resistors(H, 2))


def test_the_effort_is_the_gradient_of_the_energy(model, draw):
    x = (3 * draw(20, 2)).requires_grad_()
    torch.testing.assert_close(model.effort(x), torch.autograd.grad(model.energy(x).sum(), x)[0])


def test_gradients_reach_every_weight(model, draw):
    names, weights = zip(*model.named_parameters(), strict=True)

    def flow(x, *values):
        return functional_call(model, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(flow, (draw(3, 2).requires_grad_(), *weights), fast_mode=True)


def test_resistors_stay_semidefinite(model, draw):
    for _ in range(20):
        model.parts["R"].weight.data = 3 * draw(5, 5)
        R = model.R(draw(30, 2) * torch.logspace(-3, 3, 30)[:, None])
        sizes = torch.linalg.eigvalsh(R)
        torch.testing.assert_close(R, R.mT)
        assert (sizes[:, 0] >= -1e-14 * sizes[:, 1]).all()


def test_a_cast_reaches_every_tensor(model, draw):
    x = draw(5, 2)
    wanted = model(x).float()
    torch.testing.assert_close(model.float()(x), wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("way", ["deepcopy", "file"])
def test_a_copy_answers_alike_and_feels_its_own_energy(way, model, draw, tmp_path):
    ph.save(model, tmp_path / "model.safetensors")
    other, x = (
        copy.deepcopy(model) if way == "deepcopy" else ph.load(tmp_path / "model.safetensors"),
        draw(5, 2),
    )
    assert torch.equal(other(x), model(x))
    assert other.parts["R"].energy is other.parts["H"] is not model.parts["H"]
