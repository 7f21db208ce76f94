"""Bases made of a kernel's sections at given centres, as in the representer theorem."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchph.features.base import Basis, Role
from torchph.features.limits import require_memory
from torchph.kernels import Kernel

# Directions of a Gram matrix below this share of the largest are rounding noise.
CUTOFF = 1e-10
_BLOCK = 2**21
_DENSE_ORDER = 400


class Sections(Basis):
    """φ(x) = Wᵀ k(Z, x) for centres Z, where the `whitening` W makes WᵀKW = I.

    If the kernel is trained, W stays and φ follows smoothly, so ‖w‖ is the norm of φ·w only
    approximately. `fit` and `unroll` correct that with `norm_factor`.
    """

    centres: Tensor
    whitening: Tensor

    def __init__(self, kernel: Kernel, centres: Tensor, whitening: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("centres", centres)
        self.register_buffer("whitening", whitening)
        self.size = whitening.shape[1]

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel.pair(x.unsqueeze(-2), self.centres) @ self.whitening

    def gradient(self, x: Tensor) -> Tensor:
        return self._gradients(x).mT @ self.whitening

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        return (self.whitening @ w) @ self._gradients(x)

    def gram(self) -> Tensor:
        """Return the inner products of the sections, with the kernel as it is now."""
        return value_gram(self.kernel, self.centres)

    def norm_factor(self) -> Tensor:
        """Return the upper triangle T for which φ·w has the norm ‖T w‖, with the kernel as it is now."""
        gram, W = self.gram(), self.whitening
        # A longer length scale pushes directions below rounding, where the matrix need not be definite.
        floor = 1e-15 * len(gram) * gram.diagonal().detach() + torch.finfo(gram.dtype).tiny
        return torch.linalg.cholesky(W.mT @ (gram @ W + floor[:, None] * W), upper=True)

    def _gradients(self, x: Tensor) -> Tensor:
        return self.kernel.jet(x.unsqueeze(-2), self.centres, self.centres).gradient


class DerivativeSections(Sections):
    """φ(x) = Wᵀ ∂k(x, Z)/∂Z, the basis of H. W has a row for each centre and each of `states`."""

    axes: Tensor

    def __init__(self, kernel: Kernel, centres: Tensor, whitening: Tensor, states: Sequence[int]) -> None:
        super().__init__(kernel, centres, whitening)
        self.states = tuple(states)
        self.register_buffer("axes", _axes(centres, self.states), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        # By symmetry, the derivative in the centre is the gradient with the arguments swapped.
        sections = self.kernel.jet(self.centres, x.unsqueeze(-2), self.centres).gradient @ self.axes.mT
        return sections.flatten(-2) @ self.whitening

    def gradient(self, x: Tensor) -> Tensor:
        return _mixed(self.kernel, x, self.centres, self.axes) @ self.whitening

    def slope(self, x: Tensor, w: Tensor) -> Tensor:
        c = (self.whitening @ w).unflatten(0, (-1, len(self.states))) @ self.axes
        return self.kernel.jet(x.unsqueeze(-2), self.centres, c).section_gradient.sum(-2)

    def gram(self) -> Tensor:
        return derivative_gram(self.kernel, self.centres, self.states)


def value_gram(kernel: Kernel, centres: Tensor) -> Tensor:
    """Return k(zᵢ, zⱼ), shaped (N, N)."""
    blocks = centres.split(max(1, _BLOCK // centres.numel()))
    return torch.cat([kernel.pair(block[:, None], centres) for block in blocks])


def derivative_gram(kernel: Kernel, centres: Tensor, states: Sequence[int]) -> Tensor:
    """Return ∂²k(zᵢ, zⱼ)/∂zᵢ∂zⱼ in the d given states, shaped (Nd, Nd)."""
    axes = _axes(centres, states)
    blocks = centres.split(max(1, _BLOCK // (centres.numel() * len(states))))
    return torch.cat([(axes @ _mixed(kernel, block, centres, axes)).flatten(0, 1) for block in blocks])


def section_basis(kernel: Kernel, centres: Tensor, role: Role, instead: str) -> Sections:
    """Return the basis of one part. `instead` is the advice to give if it does not fit in memory."""
    states = kernel.states(centres.shape[1])
    order = len(centres) * (len(states) if role == "H" else 1)
    require_memory(4 * order**2, f"The {order:,} by {order:,} Gram matrix of {role}", instead)
    # The centres are rows of the data, and go into the model's file. So only the columns in use are kept.
    kernel, centres = kernel.to(centres.device), centres * _axes(centres, states).sum(0) + 0.0
    with torch.no_grad():
        gram = derivative_gram(kernel, centres, states) if role == "H" else value_gram(kernel, centres)
        if not gram.isfinite().all() or not gram.any():
            raise ValueError(
                f"The kernel of {role}, {kernel}, is {'not finite' if gram.any() else 'zero'} at these "
                "states. Give it a length scale near the size of the states."
            )
        whitening = whiten(gram, len(states) if role == "H" else 1)
    if role == "H":
        return DerivativeSections(kernel, centres, whitening, states)
    return Sections(kernel, centres, whitening)


def whiten(gram: Tensor, period: int = 1) -> Tensor:
    """Return W with WᵀKW = I, leading directions first. Rows `period` apart share their units."""
    # Otherwise the cutoff would remove a state only because it is measured in small units.
    size = gram.diagonal().reshape(-1, period).mean(0).repeat(len(gram) // period)
    scale = torch.where(size > 0, size.rsqrt(), 0)
    values, vectors = _eigenpairs((gram * scale).mul_(scale[:, None]))
    # An eigenvector's sign is arbitrary. Fixing it lets weights mean the same on every machine.
    ramp = torch.linspace(1, 2, len(gram), dtype=gram.dtype, device=gram.device).square()
    sign = torch.where(ramp @ vectors < 0, -1, 1)
    return (scale[:, None] * vectors * (sign * values.rsqrt())).flip(1).contiguous()


def _eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    factor = _low_rank_factor(gram) if len(gram) > _DENSE_ORDER else None
    values, vectors = torch.linalg.eigh(gram if factor is None else factor.mT @ factor)
    kept = values > CUTOFF * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if factor is None else factor @ vectors / values.sqrt()


def _low_rank_factor(gram: Tensor) -> Tensor | None:
    """Return a thin L with K = LLᵀ to rounding, if there is one. It costs N r², against N³ for `eigh`."""
    from scipy.linalg.lapack import dpstrf

    lower, pivots, rank, _ = dpstrf(gram.cpu().numpy(), tol=1e-14 * float(gram.diagonal().max()), lower=1)
    if 2 * rank > len(gram):
        return None
    return torch.from_numpy(lower[:, :rank]).tril()[torch.from_numpy(pivots).argsort()].to(gram)


def _axes(centres: Tensor, states: Sequence[int]) -> Tensor:
    return torch.eye(centres.shape[1], dtype=centres.dtype, device=centres.device)[list(states)]


def _mixed(kernel: Kernel, x: Tensor, centres: Tensor, axes: Tensor) -> Tensor:
    """Return ∂²k(x, zⱼ)/∂x∂zⱼ along each axis. Shapes: (..., n), (N, n), (d, n) -> (..., n, Nd)."""
    return kernel.jet(x[..., None, None, :], centres[:, None], axes).section_gradient.flatten(-3, -2).mT


def require_width(x: Tensor, n_states: int) -> None:
    """Raise unless the states given to the features are those of the model."""
    if x.shape[1] != n_states:
        raise ValueError(
            f"The features were given x with {x.shape[1]} columns, but the model has {n_states} states."
        )
