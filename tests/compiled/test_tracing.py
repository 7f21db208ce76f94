"""The forms of the user's own parts, against the functions that they stand for."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import torchph as ph
from torchph.compiled.graph import Graph
from torchph.compiled.parts import Lowering
from torchph.compiled.tape import Tape
from torchph.compiled.tracing import forms_for
from torchph.model.known import UserPart

POINTS = torch.rand(200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 4 - 2
# No surrogate holds this far out.
FAR = 3 * POINTS[:40]


def network():
    layers = [nn.Tanh(), nn.SiLU(), nn.GELU(), nn.Softplus(), nn.ELU(), nn.LeakyReLU(), nn.LayerNorm(4)]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        hidden = [module for layer in layers for module in (layer, nn.Linear(4, 4))]
        return nn.Sequential(nn.Linear(3, 4), *hidden, nn.Sigmoid(), nn.Linear(4, 1)).double()


def assigned(x):
    matrix = x.new_zeros(len(x), 3, 3)
    matrix[:, 0, 1] = x[:, 2]
    matrix[..., 1, :] += x.cos()
    matrix[:, [0, 2], [2, 0]] = x[:, [1, 0]] ** 2
    matrix[:, 1, 1] = 0.1
    matrix[matrix > 3] = 3.0
    matrix[:, 2].mul_(2).tanh_()
    return matrix


def in_numpy(function):
    return lambda x: torch.from_numpy(function(x.detach().numpy()))


class Tabulated:
    """An energy whose value is hidden from PyTorch."""

    def __init__(self, gradient):
        self.gradient = gradient

    def __call__(self, x):
        return in_numpy(lambda z: z[:, 0] ** 2 * z[:, 1] - np.cos(z[:, 2]))(x)


def slope(x):
    return torch.stack([2 * x[:, 0] * x[:, 1], x[:, 0] ** 2, x[:, 2].sin()], -1)


TRACED = {
    "pendulum": ("H", lambda x: 1 - x[:, 0].cos() + x[:, 1:].square().sum(-1) / 2),
    "network": ("H", network()),
    "kinks": ("H", lambda x: x.abs().pow(1.5).sum(1) + x[:, 0].relu() ** 2 + x.clamp(-1, 0.5).prod(-1)),
    "norm": ("H", lambda x: x.norm(dim=-1) ** 3 + torch.logsumexp(x, -1) + x.cosh().log().mean(-1)),
    "einsum": ("H", lambda x: torch.einsum("ni,ij,nj->n", x, POINTS[:3], x) + x.diff().square().sum(-1)),
    "own gradient": ("H", Tabulated(slope)),
    "assigned": ("J", assigned),
    "diagonal": ("R", lambda x: torch.diag_embed(torch.where((x > 0) & (x <= 1), x.sqrt(), x.sign() + 2))),
    "outer": ("R", lambda x: x[:, :, None] @ x[:, None] + torch.eye(3) * x.amax(1).exp()[:, None, None]),
    "joined": ("G", lambda x: torch.cat([x[:, :1].atan2(x[:, 1:2]), x.cumsum(1)[:, 1:]], 1).unsqueeze(-1)),
    "padded": ("G", lambda x: functional.pad(x.flip(1).softmax(1)[..., None], (0, 1), value=2.0)),
    "constant": ("G", lambda x: torch.ones(3, 1, dtype=x.dtype).expand(len(x), 3, 1)),
}
FITTED = {
    "gradient in NumPy": ("H", Tabulated(in_numpy(lambda z: slope(torch.from_numpy(z)).numpy()))),
    "unknown operation": ("H", lambda x: torch.special.i0(x[:, 0]) + x[:, 1] ** 2 * x[:, 2]),
    "R in NumPy": ("R", in_numpy(lambda z: np.eye(3) * [1e-6, 0, 1e3] * np.exp(np.sin(z))[:, None])),
    "R loses rank": ("R", in_numpy(lambda z: np.eye(3) * z[:, None] ** 2)),
    "branch": (
        "G",
        lambda x: torch.stack([row**4 if row[0] > 0 else row**4 + row[0] ** 5 for row in x])[..., None],
    ),
}


def lowered(part, points, forms=None):
    """Return the values (or gradients) of a part's form, and their derivatives."""
    x = Graph().new(3)
    value = Lowering(x.graph, forms=forms or forms_for(POINTS))(part, x)
    value = value.jacobian(x) if part.role == "H" else value
    return [Tape(own, 3).bind()(points.numpy()) for own in (value, value.jacobian(x))]


def wanted(part, points):
    return (part.gradient if part.role == "H" else part)(points).detach().flatten(1).numpy()


@pytest.mark.parametrize("name", TRACED)
def test_a_trace_is_exact_far_from_the_points(name):
    part = UserPart(*TRACED[name][::-1])
    values, slopes = lowered(part, FAR)
    np.testing.assert_allclose(values, wanted(part, FAR), rtol=1e-8, atol=1e-9)
    differences = [
        wanted(part, FAR + step) - wanted(part, FAR - step) for step in 1e-6 * torch.eye(3).double()
    ]
    np.testing.assert_allclose(slopes, np.stack(differences, -1).reshape(slopes.shape) / 2e-6, 1e-4, 1e-6)


@pytest.mark.parametrize("name", ["kinks", "norm", "diagonal"])
def test_a_trace_is_finite_at_rest(name):
    assert all(np.isfinite(own).all() for own in lowered(UserPart(*TRACED[name][::-1]), 0 * FAR[:1]))


@pytest.mark.parametrize("name", FITTED)
def test_a_surrogate_is_close_among_the_points_and_finite_beyond(name):
    part = UserPart(*FITTED[name][::-1])
    truth, (values, _) = wanted(part, POINTS), lowered(part, torch.cat([POINTS, 100 * FAR]))
    assert (np.abs(values[: len(POINTS)] - truth) <= 2e-4 * np.abs(truth).max(0)).all()
    assert np.isfinite(values).all()
    if name == "R in NumPy":
        assert np.linalg.eigvalsh(values.reshape(-1, 3, 3)).min() >= 0


def test_a_surrogate_rounds_a_kink_only_a_little():
    part = UserPart(in_numpy(lambda z: np.interp(z, [-2, 0.5, 2], [1, 0.1, 2])[:, None] * np.eye(3)), "R")
    np.testing.assert_allclose(lowered(part, POINTS)[0], wanted(part, POINTS), atol=0.03)


def test_a_built_in_part_is_unwrapped_and_so_read_afresh():
    kernel = ph.kernels.Gaussian()
    model = ph.PortHamiltonian(3, H=kernel, J=kernel, R=kernel, features=ph.features.Exact(POINTS[:5]))
    forms = forms_for(POINTS)
    for role in "HJRH":
        part = UserPart(model.parts[role], role)
        part.function.weight.data *= 2
        np.testing.assert_allclose(lowered(part, FAR, forms)[0], wanted(part, FAR), atol=1e-10)


def test_a_function_is_read_once_whatever_the_threads():
    calls, forms = [], forms_for(POINTS)
    part = UserPart(lambda x: calls.append(1) or x.sin()[..., None], "G")
    lowered(part, FAR)
    once = len(calls)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: lowered(part, FAR, forms)[0], range(6)))
    assert len(calls) == 2 * once
    np.testing.assert_allclose(results, [FAR.sin().numpy()] * 6)
