"""Exact features: the span that the representer theorem proves sufficient."""

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_table
from torchph.features.base import Basis, Features, Role
from torchph.features.limits import require_memory
from torchph.features.roles import own_kernel
from torchph.features.sections import derivative_gram, require_width, section_basis, value_gram
from torchph.kernels import Kernel

_INSTEAD = "Use Nystrom(x, count) or RandomFourier(count) in place of Exact(x)."


class Exact(Features):
    """The kernel's sections at every sample, so that a fit solves the paper's problem without approximation.

    Repeated samples and singular Gram matrices are fine: directions below 1e-10 of the largest are dropped.

    Args:
        x: The states of the samples, (N, n).

    Attributes:
        F, H, G: The paper's three Gram matrices, each (nN, nN), for the kernels of the model that was
            last built on these features.
    """

    def __init__(self, x: Array) -> None:
        table = as_table(x, "x")
        if table.numel() == 0:
            raise ValueError(f"x has shape {tuple(table.shape)}. Give at least one sample of one state.")
        require_memory(4 * len(table) ** 2, f"Exact features of {len(table):,} samples", _INSTEAD)
        self.x = table.detach().double().clone()
        self._kernels: dict[str, Kernel] = {}

    def basis(self, kernel: Kernel, n_states: int, role: Role) -> Basis:
        require_width(self.x, n_states)
        basis = section_basis(own_kernel(kernel, n_states, role), self.x, role, _INSTEAD)
        # R is built after J, so its kernel is the one that stands for F.
        self._kernels["F" if role in "JR" else role] = own_kernel(kernel, n_states, "R").to(self.x.device)
        return basis

    @property
    def F(self) -> Tensor:
        return self._gram("F")

    @property
    def H(self) -> Tensor:
        return self._gram("H")

    @property
    def G(self) -> Tensor:
        return self._gram("G")

    def __repr__(self) -> str:
        return f"Exact({len(self.x)} samples)"

    @torch.no_grad()
    def _gram(self, name: str) -> Tensor:
        if name not in self._kernels:
            raise ValueError(f"No model has learned {name} on these features, so it has no Gram matrix.")
        require_memory(2 * self.x.numel() ** 2, f"The Gram matrix of {name}", _INSTEAD)
        n = self.x.shape[1]
        if name == "H":
            return derivative_gram(self._kernels[name], self.x, range(n))
        return torch.kron(value_gram(self._kernels[name], self.x), torch.eye(n).to(self.x))
