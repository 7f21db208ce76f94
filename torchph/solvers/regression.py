"""The paper's baseline: kernel regression with no structure."""

import copy
import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor, nn

from torchph.data import Samples, Trajectory
from torchph.data.arrays import Array, as_tensor, batch_shape
from torchph.data.trajectory import as_logs
from torchph.errors import FitError
from torchph.features.limits import require_memory
from torchph.features.sections import value_gram
from torchph.kernels import Kernel
from torchph.solvers.differences import differences, require_no_sensors


class KernelRegression(nn.Module):
    """dx/dt and y as free functions of (x, u), each Σ k((x, u), (xᵢ, uᵢ)) aᵢ. Nothing makes it passive.

    It is fitted when constructed, by minimising the misfit plus `ridge` times the squared norms.

    Args:
        data: Samples, or logs, which are differenced.
        kernel: A kernel on the states followed by the inputs.
        ridge: The weight of the penalty.
    """

    n_states: int
    n_inputs: int
    kernel: Kernel
    centres: Tensor
    weights: Tensor

    def __init__(
        self, data: Samples | Trajectory | Sequence[Trajectory], kernel: Kernel, *, ridge: float = 1e-6
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must come from torchph.kernels, but is {type(kernel).__name__}.")
        if not isinstance(ridge, Real) or not 0 < ridge < math.inf:
            raise ValueError(f"ridge must be a positive number, not {ridge!r}.")
        if isinstance(data, Samples):
            samples = data
        else:
            require_no_sensors((logs := as_logs(data))[0])
            samples = differences(logs)
        self.n_states, self.n_inputs, self.names = samples.n_states, samples.n_inputs, samples.names
        kernel.states(self.n_states + self.n_inputs)
        require_memory(3 * len(samples) ** 2, f"Regression on {len(samples):,} samples", "Give it fewer.")
        centres, targets = (
            torch.cat([table.detach().double() for table in pair if table is not None], 1)
            for pair in ((samples.x, samples.u), (samples.dx, samples.y))
        )
        self.kernel = copy.deepcopy(kernel).to(centres).requires_grad_(False)
        gram = value_gram(self.kernel, centres)
        factor, failed = torch.linalg.cholesky_ex(gram + ridge * torch.eye(len(gram)).to(gram))
        if failed:
            raise FitError(f"The Gram matrix is singular to rounding with ridge={ridge:g}. Raise the ridge.")
        self.register_buffer("centres", centres)
        self.register_buffer("weights", torch.cholesky_solve(targets, factor).contiguous())

    def forward(self, x: Array, u: Array = None) -> Tensor:
        """Return dx/dt. Shapes: (..., n), (..., m) -> (..., n). Leaving u out sets it to zero."""
        return self._predict(x, u)[..., : self.n_states]

    def output(self, x: Array, u: Array = None) -> Tensor:
        """Return y, shaped (..., m)."""
        if self.weights.shape[1] < self.n_states + self.n_inputs:
            raise ValueError("The data had no y, so the regression has no output.")
        return self._predict(x, u)[..., self.n_states :]

    def _predict(self, x: Array, u: Array) -> Tensor:
        x = self._columns(x, "x", self.n_states)
        u = x.new_zeros(self.n_inputs) if u is None else self._columns(u, "u", self.n_inputs)
        batch = batch_shape(x, u)
        point = torch.cat([x.expand(*batch, -1), u.expand(*batch, -1)], -1)
        return self.kernel.pair(point.unsqueeze(-2), self.centres) @ self.weights

    def _columns(self, value: Array, name: str, width: int) -> Tensor:
        tensor = as_tensor(value, name).to(self.weights)
        if tensor.shape[-1:] == (width,):
            return tensor
        if width == 1 and tensor.ndim < 2:
            return tensor.unsqueeze(-1)
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must be (..., {width}).")
