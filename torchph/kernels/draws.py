"""The random numbers behind Fourier features."""

import torch
from torch import Tensor


def uniform(count: int, width: int, generator: torch.Generator) -> Tensor:
    """Return scrambled Sobol points strictly inside the unit cube, shaped (count, width)."""
    seed = int(torch.randint(2**31, (), generator=generator))
    points = torch.quasirandom.SobolEngine(width, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return points.clamp(1e-9, 1 - 1e-9)


def normal(points: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform points (count, d) into draws (count, d) and amplitudes (count, 1) of a normal."""
    return torch.special.ndtri(points), torch.ones_like(points[:, :1])
