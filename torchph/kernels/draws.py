"""The random numbers behind Fourier features."""

import torch
from torch import Tensor


def uniform(count: int, width: int, generator: torch.Generator) -> Tensor:
    """Return scrambled Sobol points strictly inside the unit cube, shaped (count, width)."""
    seed = int(torch.randint(2**31, (), generator=generator))
    points = torch.quasirandom.SobolEngine(width, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return points.clamp(1e-9, 1 - 1e-9)


def normal(points: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform points (count, d) into draws (count, d) and amplitudes (count, 1) of a standard normal.

    The draws are spread wider and weighted back, because a weakly penalised fit lives on rare, high
    frequencies. Their covariance is then made exact, which is the gain of orthogonal features.
    """
    count, width = points.shape
    draws, extra = torch.special.ndtri(points), 2 / width
    shares = torch.softmax(-extra / 2 * draws.square().sum(1, keepdim=True), 0)
    draws = draws * (1 + extra) ** 0.5
    if count >= width:
        values, vectors = torch.linalg.eigh(draws.mT @ (shares * draws))
        draws = draws @ (vectors * values.clamp_min(1e-6).rsqrt()) @ vectors.mT
    return draws, (count * shares).sqrt()
