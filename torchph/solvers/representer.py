"""A model's weights as the coefficients of the paper's representer theorem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.features.sections import DerivativeSections, Sections
from torchph.model import PortHamiltonian
from torchph.model.learned import Expansion


@dataclass(frozen=True)
class Coefficients:
    """F = Σ k(·, xᵢ) Mᵢⱼ k(·, xⱼ), H = Σ ∂k(·, xᵢ)/∂xᵢ · cᵢ and G = Σ k(·, xᵢ) vᵢ. None for a known part.

    Attributes:
        M: (nN, nN), with M + Mᵀ ⪰ 0. It holds whichever of J and R were learned.
        c: (nN,).
        v: (nN, m), with one column for each input.
    """

    M: Tensor | None
    c: Tensor | None
    v: Tensor | None


@torch.no_grad()
def coefficients(model: PortHamiltonian) -> Coefficients:
    """Return the paper's M, c and v for a model on `Exact` features, in the order of their samples."""
    n = model.n_states
    bases, spread = {}, {}
    for role, part in model.parts.items():
        if isinstance(part, Expansion) and isinstance(part.basis, Sections):
            bases[role] = part.basis
            spread[role] = torch.tensordot(part.basis.whitening, part.coefficients(), 1)
        elif any(isinstance(module, Expansion) for module in part.modules()):
            raise ValueError(f"M, c and v exist only for kernels on Exact features, and {role} is not one.")
    M = c = None
    if "J" in bases and "R" in bases and not _is_square(bases["J"], bases["R"]):
        raise ValueError("M describes F = R − J in one kernel, so J and R need the same kernel and samples.")
    if "R" in bases:
        factor = spread["R"].flatten(0, 1)
        M = factor @ factor.mT
    if "J" in bases:
        # J = Σ k(·, xᵢ)² Cᵢ, which is the diagonal block Mᵢᵢ = −Cᵢ.
        skew = torch.block_diag(*(spread["J"].mT - spread["J"]))
        M = skew if M is None else M + skew
    if isinstance(basis := bases.get("H"), DerivativeSections):
        c = (spread["H"].reshape(len(basis.centres), -1) @ basis.axes).flatten()
    v = spread["G"].reshape(len(spread["G"]) * n, -1) if "G" in bases else None
    return Coefficients(M, c, v)


def _is_square(J: Sections, R: Sections) -> bool:
    return torch.equal(J.centres, R.centres) and torch.allclose(J.gram(), R.gram().square())
