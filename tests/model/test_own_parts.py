"""The user's modules, parameters and hooks."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torchph as ph
from torchph.compiled import Lowered

KNOWN = {"H": [[2, 0.5], [0.5, 1]], "J": [[0, 1], [-1, 0]], "R": [[0, 0], [0, 0.5]], "G": [0.2, 1]}
X, U = torch.randn(7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).split([2, 1], 1)


def answers(model):
    return torch.cat([model(X, U), model.reading(X, U), model.output(X)], 1)


class Spring(nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor([[2.0, 0.0], [0.0, 3.0]]))

    def forward(self, x):
        return (x @ self.stiffness * x).sum(-1) / 2

    def gradient(self, x):
        return x @ self.stiffness


class Probe(nn.Linear):
    def forward(self, x, v):
        return super().forward(x)


def test_float32_modules_stay_so_and_train_in_a_float64_model(tmp_path):
    H, sensor = Spring(), Probe(2, 1)
    model = ph.PortHamiltonian(2, 1, **KNOWN | {"H": H}, sensor=sensor)
    torch.testing.assert_close(model.effort(X), X * torch.tensor([2, 3]), rtol=1e-15, atol=0)
    torch.testing.assert_close(answers(model), answers(copy.deepcopy(model).double()), rtol=1e-15, atol=0)
    answers(model).sum().backward()
    ph.save(model, tmp_path / "model")
    loaded = ph.load(tmp_path / "model", modules={"H": Spring(), "sensor": Probe(2, 1)})
    assert torch.equal(answers(loaded), answers(model))
    assert all(own.dtype == torch.float32 for own in (*model.parameters(), *loaded.parameters()))
    assert H.stiffness.grad.any() and sensor.weight.grad.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("role", ["H", "J", "R", "G", "source", "sensor"])
def test_a_parameter_is_the_very_one_and_is_trained_copied_and_saved(role, dtype, tmp_path):
    known = KNOWN | {"source": [0, -0.25], "sensor": [1, 0.5]}
    given = nn.Parameter(torch.tensor(known[role], dtype=dtype))
    model = ph.PortHamiltonian(2, 1, **known | {role: given})
    assert [own is given for own in model.parameters()] == [True] and given.dtype == dtype
    torch.testing.assert_close(answers(model), answers(ph.PortHamiltonian(2, 1, **known)))
    before = answers(model)
    before.square().sum().backward()
    torch.optim.SGD([given], 1e-3).step()
    assert not torch.allclose(answers(model), before)
    ph.save(model, tmp_path / "model")
    for other in (copy.deepcopy(model), ph.load(tmp_path / "model")):
        assert torch.equal(answers(other), answers(model)) and next(other.parameters()).requires_grad


@pytest.mark.parametrize("n", [1, 2, 5])
def test_no_value_of_a_parameter_creates_energy_and_a_valid_one_is_kept(n):
    generator = torch.Generator().manual_seed(n)
    H, J, R = (nn.Parameter(torch.zeros(n, n, dtype=torch.float64)) for _ in range(3))
    model, x = ph.PortHamiltonian(n, H=H, J=J, R=R), torch.randn(20, n, generator=generator)
    for trial in range(30):
        for own in (H, J, R):
            own.data.normal_(generator=generator).mul_(torch.rand(n, n, generator=generator) < 0.7)
        assert (model.energy(x) > -1e-12).all() and ((model.effort(x) * model(x)).sum(1) < 1e-9).all()
        assert torch.linalg.eigvalsh(model.R(x[0])).min() > -1e-12
        factor = R.data[:, : 1 + trial % n]
        R.data = factor @ factor.T
        torch.testing.assert_close(model.R(x[0]), R.data, rtol=0, atol=1e-7)


def test_a_parameter_learns_its_true_value_from_zero():
    R, truth = nn.Parameter(torch.zeros(2, 2)), ph.PortHamiltonian(2, 1, **KNOWN)
    model, optimiser = ph.PortHamiltonian(2, 1, **KNOWN | {"R": R}), torch.optim.Adam([R], 0.02)
    for _ in range(200):
        optimiser.zero_grad()
        (model(X, U) - truth(X, U)).square().sum().backward()
        optimiser.step()
    torch.testing.assert_close(model.R(X), truth.R(X), rtol=0, atol=0.02)


def test_pruning_does_not_go_stale(learned, points, tmp_path):
    model, plain = learned, copy.deepcopy(learned)
    for part, twin in zip(list(model.modules()), plain.modules(), strict=True):
        if "weight" in part._parameters:
            prune.l1_unstructured(part, "weight", 0.2)
            part.weight_orig.data *= 1.5
            twin.weight.data = part.weight_orig.data * part.weight_mask
    for method in ("effort", "dissipation", "output", "forward"):
        torch.testing.assert_close(getattr(model, method)(points[0]), getattr(plain, method)(points[0]))
    for _ in range(2):
        model(*points).sum().backward()
    with pytest.raises(ValueError, match=r"prune\.remove"):
        ph.save(model, tmp_path / "model")


def test_hooks_change_the_flow_as_they_change_the_parts():
    H = Spring()
    model = ph.PortHamiltonian(2, 1, **KNOWN | {"H": H})
    H.register_forward_hook(lambda module, arguments, value: 2 * value)
    model.parts["R"].register_forward_hook(lambda module, arguments, value: 0 * value)
    same = ph.PortHamiltonian(2, 1, **KNOWN | {"H": [[4, 0], [0, 6]], "R": torch.zeros(2, 2)})
    torch.testing.assert_close(model(X, U), same(X, U))


class Loss(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = nn.Parameter(factor)

    def forward(self, x):
        factor = self.factor + x[:, None]
        return factor @ factor.mT


@pytest.mark.parametrize("seed", range(4))
def test_zeros_hold_in_parameters_and_modules_and_keep_the_structure(seed, tmp_path):
    generator = torch.Generator().manual_seed(seed)
    zeros = {role: torch.rand(4, 2 if role == "G" else 4, generator=generator) < 0.25 for role in "JRG"}
    A, x = torch.randn(2, 4, 4, generator=generator).double()
    parts = {"J": nn.Parameter(A - A.T), "G": nn.Parameter(A[:, :2].clone())}
    R = Loss(A.clone()) if seed % 2 else nn.Parameter(A @ A.T)
    model = ph.PortHamiltonian(4, 2, H=torch.eye(4), R=R, **parts, zeros=zeros)
    empty = zeros["R"].diagonal()
    assert torch.equal(model.G(x[0]), A[:, :2] * ~zeros["G"])
    assert torch.equal(model.J(x[0]), (A - A.T) * ~(zeros["J"] | zeros["J"].T))
    assert torch.equal(model.R(x[0]) == 0, zeros["R"] | zeros["R"].T | empty | empty[:, None])
    assert torch.linalg.eigvalsh(model.R(x)).min() > -1e-12
    lowered = Lowered(model)
    compiled = lowered.tape(lowered.dx).bind()(torch.cat([x, x[:, :2]], 1).numpy())
    torch.testing.assert_close(torch.from_numpy(compiled), model(x, x[:, :2]))
    ph.save(model, tmp_path / "model")
    assert torch.equal(ph.load(tmp_path / "model", modules={"R": Loss(0 * A)})(x), model(x))
