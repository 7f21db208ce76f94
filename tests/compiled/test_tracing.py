"""The forms of the user's own parts, against the functions that they stand for."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import torchph as ph
from torchph.compiled import NotBuiltIn, tracing
from torchph.compiled.graph import Graph
from torchph.compiled.parts import Lowering
from torchph.compiled.tape import Tape
from torchph.model.known import UserPart

POINTS = torch.rand(200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 4 - 2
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


class WithGradient:
    def __init__(self, gradient):
        self.gradient = gradient

    def __call__(self, x):
        return x[:, 0] ** 2 * x[:, 1] - x[:, 2].cos()


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.sign())
    backward = staticmethod(lambda ctx, g: g)


def mechanism(x):
    mass = torch.stack([x[:, 0].sin(), x[:, 0].cos() + 2, x[:, 0].cos() + 2, x[:, 0] ** 2], 1).view(-1, 2, 2)
    p = x[:, 1:]
    return (p * torch.linalg.solve(mass, p)).sum(1) + torch.linalg.inv(mass + 9 * torch.eye(2))[:, 0, 1]


def table(x):
    knots, values = POINTS[:9, 0].sort().values, POINTS[:9, 1]
    k = (torch.searchsorted(knots, x.contiguous()) - 1).clamp(0, 7)
    return torch.lerp(values[k], values[k + 1], (x - knots[k]) / (knots[k + 1] - knots[k]))[..., None]


def slope(x):
    return torch.stack([2 * x[:, 0] * x[:, 1], x[:, 0] ** 2, x[:, 2].sin()], -1)


TRACED = {
    "pendulum": ("H", lambda x: 1 - x[:, 0].cos() + x[:, 1:].square().sum(-1) / 2),
    "network": ("H", network()),
    "kinks": ("H", lambda x: x.abs().pow(1.5).sum(1) + x[:, 0].relu() ** 2 + x.clamp(-1, 0.5).prod(-1)),
    "norm": ("H", lambda x: x.norm(dim=-1) ** 3 + torch.logsumexp(x, -1) + x.cosh().log().mean(-1)),
    "einsum": ("H", lambda x: torch.einsum("ni,ij,nj->n", x, POINTS[:3], x) + x.diff().square().sum(-1)),
    "own gradient": ("H", WithGradient(slope)),
    "mechanism": ("H", mechanism),
    "table": ("G", table),
    "assigned": ("J", assigned),
    "diagonal": ("R", lambda x: torch.diag_embed(torch.where((x > 0) & (x <= 1), x.sqrt(), x.sign() + 2))),
    "outer": ("R", lambda x: x[:, :, None] @ x[:, None] + torch.eye(3) * x.amax(1).exp()[:, None, None]),
    "joined": ("G", lambda x: torch.cat([x[:, :1].atan2(x[:, 1:2]), x.cumsum(1)[:, 1:]], 1).unsqueeze(-1)),
    "padded": ("G", lambda x: functional.pad(x.flip(1).softmax(1)[..., None], (0, 1), value=2.0)),
    "constant": ("G", lambda x: torch.ones(3, 1, dtype=x.dtype).expand(len(x), 3, 1)),
}
WEIGHT, COUNT = torch.ones(3, dtype=torch.float64, requires_grad=True), torch.zeros(())
REFUSED = {
    "outside PyTorch": lambda x: in_numpy(np.sin)(x),
    "the operation bessel_i0": lambda x: x.i0(),
    # No trial state is this far out.
    "branch": lambda x: x if (x < 1e6).all() else -x,
    "it uses work outside": lambda x: x if x.tolist()[0][0] < 1e6 else -x,
    "rounding": lambda x: x.long().double(),
    "random": lambda x: functional.dropout(x),
    "changes from call to call": lambda x: x * COUNT.add_(1),
    "other rows": lambda x: x - x.mean(0),
    "all rows": lambda x: x * torch.arange(len(x))[:, None],
    "stops a gradient": lambda x: x * x.detach(),
    "gradient$": lambda x: x * WEIGHT.detach(),
    "derivative of its own": StraightThrough.apply,
    "raises RuntimeError": lambda x: x - POINTS,
}


def lowered(part, points):
    """Return the values (or gradients) of a part's form, and their derivatives."""
    x = Graph().new(3)
    value = Lowering(x.graph, POINTS)(part, x)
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


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_traced_exactly_is_refused(reason):
    with pytest.raises(NotBuiltIn, match=f"your own G cannot be traced.*{reason}"):
        lowered(UserPart(lambda x: REFUSED[reason](x)[..., None], "G"), FAR)
    assert COUNT == 0


def test_a_gradient_is_nan_where_torch_has_none():
    part = UserPart(lambda x: x[:, 0] ** 1.5, "H")
    np.testing.assert_allclose(lowered(part, FAR)[0][:, 0], wanted(part, FAR)[:, 0])


def test_a_built_in_part_is_unwrapped_and_so_read_afresh():
    kernel = ph.kernels.Gaussian()
    model = ph.PortHamiltonian(3, H=kernel, J=kernel, R=kernel, features=ph.features.Exact(POINTS[:5]))
    for role in "HJRH":
        part = UserPart(model.parts[role], role)
        part.function.weight.data *= 2
        np.testing.assert_allclose(lowered(part, FAR)[0], wanted(part, FAR), atol=1e-10)


def test_a_trace_is_reused_until_anything_that_the_function_reads_changes(monkeypatch):
    given, checked, traces = {"number": 2.0, "tensor": torch.ones(3), "wave": torch.sin}, tracing._checked, []
    monkeypatch.setattr(tracing, "_checked", lambda *own: traces.append(1) or checked(*own))
    part = UserPart(lambda x: (given["number"] * given["wave"](x) + given["tensor"])[..., None], "G")
    for change in [{}, {}, {"number": 3.0}, {"wave": torch.cos}, {"tensor": torch.zeros(3)}, {}]:
        given |= change
        np.testing.assert_allclose(lowered(part, FAR)[0], wanted(part, FAR))
    assert len(traces) == 4
