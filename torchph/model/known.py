"""The parts that the user supplies: constant matrices, and their own functions of the state."""

import inspect
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchph.data.arrays import Array, as_tensor
from torchph.model.learned import Expansion
from torchph.model.operations import TORCH
from torchph.model.parameters import parameter_part
from torchph.model.part import Part
from torchph.model.zeros import structured


class ConstantMatrix(Part):
    """A J, R or G that does not depend on the state."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix.expand(*x.shape[:-1], -1, -1)

    def times(self, x: Tensor, vector: Tensor, *v: Tensor) -> Tensor:
        return vector @ self.matrix.mT


class QuadraticEnergy(Part):
    """H(x) = ½ xᵀ Q x, for a known positive semidefinite Q."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.gradient(x)).sum(-1) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return x @ self.matrix


class UserPart(Part):
    """The user's own function, which is always called on a batch (N, n).

    An energy may bring a closed-form `gradient(x)` method; otherwise it is differentiated. A J or R
    with `n_inputs` also takes the port's input (N, m). The flat places `zeros` of a matrix are set to zero.
    """

    # Pickles of 0.2.0 have neither.
    n_inputs = 0
    zeros: Sequence[int] = ()

    def __init__(
        self, function: Callable[..., Tensor], role: str, n_inputs: int = 0, zeros: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.function, self.role, self.n_inputs, self.zeros = function, role, n_inputs, list(zeros)

    @property
    def steering(self) -> tuple[int, ...]:
        return self.function.steering if isinstance(self.function, Part) else tuple(range(self.n_inputs))

    def forward(self, x: Tensor, *v: Tensor) -> Tensor:
        value = call_in_dtype(self.function, *(signal.reshape(-1, signal.shape[-1]) for signal in (x, *v)))
        if self.role == "H":
            return value.reshape(x.shape[:-1])
        if self.zeros:
            entries = value.permute(1, 2, 0)
            value = structured(entries, self.role, self.zeros, range(len(entries)), TORCH).permute(2, 0, 1)
        value = value.reshape(*x.shape[:-1], *value.shape[1:])
        return (value - value.mT) / 2 if self.role == "J" else value

    def gradient(self, x: Tensor) -> Tensor:
        if not hasattr(self.function, "gradient"):
            return super().gradient(x)
        return call_in_dtype(self.function, x.reshape(-1, x.shape[-1]), method="gradient").reshape(x.shape)

    def check(self, x: Tensor, columns: int) -> None:
        """Raise if the function has the wrong shape or structure at any of the states x (N, n)."""
        # Commands that steer, such as a duty cycle, run from 0 to 1.
        v = [torch.linspace(0, 1, len(x))[:, None].to(x).expand(-1, self.n_inputs)] if self.n_inputs else []
        with torch.no_grad():
            value = call_in_dtype(self.function, x, *v)
        wanted = [(len(x),), (len(x), 1)] if self.role == "H" else [(*x.shape, columns)]
        if not isinstance(value, Tensor) or value.shape not in wanted:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"{self.role} must map states {tuple(x.shape)} to a tensor {wanted[0]}, not {got}."
            )
        if self.role in "JR":
            # A state outside the function's domain says nothing about its structure.
            require_structure(value[value.isfinite().all(-1).all(-1)], self.role)


def needs_two_arguments(function: Any) -> bool:
    """Return whether a function or module cannot be called with one argument."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return False
    try:
        signature.bind(None)
    except TypeError:
        return True
    return False


def call_in_dtype(function: Any, *signals: Tensor, method: str = "__call__") -> Tensor:
    """Call a user's function in the dtype of the signals. A module of another dtype is left as it is: it
    runs on casts of its tensors, through which the gradients reach them."""
    dtype = signals[0].dtype
    own = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    if all(tensor.dtype == dtype or not tensor.is_floating_point() for tensor in own):
        return getattr(function, method)(*signals)
    caller = _Caller(function, method)
    named = chain(caller.named_parameters(), caller.named_buffers())
    casts = {name: tensor.to(dtype) for name, tensor in named if tensor.is_floating_point()}
    return torch.func.functional_call(caller, casts, signals)


class _Caller(nn.Module):
    """`functional_call` can only call a module, and not one of its methods."""

    def __init__(self, module: nn.Module, method: str) -> None:
        super().__init__()
        self.module, self.method = module, method

    def forward(self, *signals: Tensor) -> Tensor:
        return getattr(self.module, self.method)(*signals)


def require_structure(matrices: Tensor, role: str) -> None:
    """Raise unless every matrix is skew (J), or symmetric and positive semidefinite (H and R)."""
    if role in ("G", "source") or matrices.numel() == 0:
        return
    matrices = matrices.detach()
    # Typed and single-precision numbers are a little off, and a matrix in mixed units has entries of
    # any size, so each entry is judged beside its own row and column.
    tolerance = 1e-6
    diagonal = matrices.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    size = matrices.abs() + matrices.mT.abs() + diagonal[..., :, None] * diagonal[..., None, :]
    size = size + 1e-9 * matrices.abs().amax((-2, -1), keepdim=True)
    mirror = -matrices.mT if role == "J" else matrices.mT
    if (wrong := (matrices - mirror).abs() > tolerance * size).any():
        *batch, a, b = wrong.nonzero()[0].tolist()
        matrix = matrices[tuple(batch)]
        kind = "skew-symmetric (J = -J^T)" if role == "J" else "symmetric positive semidefinite"
        raise ValueError(
            f"{role} must be {kind}, but {role}[{a}, {b}] = {matrix[a, b]:g} "
            f"and {role}[{b}, {a}] = {matrix[b, a]:g}."
        )
    if role != "J":
        unit = size.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(torch.finfo(size.dtype).tiny ** 0.25)
        if torch.linalg.eigvalsh(matrices / unit[..., :, None] / unit[..., None, :]).min() < -tolerance:
            lowest = torch.linalg.eigvalsh(matrices).min()
            raise ValueError(
                f"{role} must be positive semidefinite (PSD), but has the eigenvalue {lowest:g}. "
                "Such a model could create energy."
            )


def known_part(
    given: Array, role: str, n_states: int, columns: int, n_inputs: int = 0, zeros: Sequence[int] = ()
) -> Part:
    """Return the checked part for an array or a function. An array for H is the Q of ½ xᵀ Q x.

    A function for J or R may also take the `n_inputs`. `zeros` are flat places in a function or a parameter.
    """
    if isinstance(given, Part):
        return given
    if callable(given):
        if (steered := needs_two_arguments(given)) and not (n_inputs and role in ("J", "R")):
            raise ValueError(
                f"{role} must be a function of the states alone. Only the J and R of a PortHamiltonian with "
                "inputs may take those too."
            )
        part = UserPart(given, role, n_inputs * steered, zeros)
        device = next((tensor.device for tensor in part.state_dict().values()), None)
        generator = torch.Generator().manual_seed(0)
        probes = torch.rand(n_states + 17, n_states, dtype=torch.float64, generator=generator) - 0.5
        part.check(probes.to(device), columns)
        return part
    matrix = as_tensor(given, role).double().clone()
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1)
    if matrix.shape != (n_states, columns):
        raise ValueError(f"{role} has shape {tuple(matrix.shape)}, but must be ({n_states}, {columns}).")
    if not matrix.isfinite().all():
        raise ValueError(f"{role} holds NaN or an infinite value.")
    require_structure(matrix, role)
    if isinstance(given, nn.Parameter):
        return parameter_part(given, role, matrix, zeros)
    if role == "J":
        matrix = (matrix - matrix.mT) / 2
    elif role in ("H", "R"):
        matrix = _nearest_semidefinite((matrix + matrix.mT) / 2)
    return QuadraticEnergy(matrix) if role == "H" else ConstantMatrix(matrix)


def as_known(part: Part, role: str) -> Part:
    """Return a part that answers as this one does, but shows a solver no weights to move."""
    learned = any(isinstance(module, Expansion) for module in part.modules())
    return UserPart(part, role) if learned and not isinstance(part, UserPart) else part


def _nearest_semidefinite(matrix: Tensor) -> Tensor:
    """Remove the slightly negative eigenvalues that the check lets through."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    negative = values * (values < -1e-15 * values.abs().max())
    return matrix - (vectors * negative) @ vectors.mT
