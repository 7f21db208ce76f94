"""Gradients through `simulate`, the discrete gradient, and the speed of long runs."""

import torch
from torch import Tensor

import torchph as ph
from benchmarks.blocks import kernel_model

WAYS = [
    {},
    {"adjoint": True},
    {"method": "radau"},
    {"method": "rk4"},
    {"method": "discrete_gradient"},
]


def gradients_check(options: dict, *, fast: bool = False) -> bool:
    """Run `gradcheck`, at its default tolerances, on every parameter, the input and the first state."""
    model = kernel_model()
    generator = torch.Generator().manual_seed(0)
    x0, u = (torch.randn(shape, dtype=torch.float64, generator=generator) for shape in [(2, 2), (4, 1)])

    # gradcheck perturbs its arguments in place, and the model's parameters are among them.
    def outputs(x0: Tensor, u: Tensor, *parameters: Tensor) -> Tensor:
        run = ph.simulate(model, x0, [0, 0.2, 0.3, 0.6], u, hold="cubic", **options)
        return torch.cat([run.x[:, -1], run.y[:, 1]], -1)

    arguments = (x0.requires_grad_(), u.requires_grad_(), *model.parameters())
    return torch.autograd.gradcheck(outputs, arguments, fast_mode=fast, raise_exception=False)
