"""The input between its samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_columns, as_tensor, require_finite
from torchph.data.trajectory import as_times
from torchph.simulation.scan import affine_scan

HOLDS = ("zero", "linear", "cubic")


@dataclass(frozen=True)
class Interpolant:
    """u(t) = Σⱼ coefficients[..., k, j, :] θʲ, where θ runs from 0 at t[k] to 1 at t[k + 1].

    `coefficients` is (..., T, degree + 1, m). Before the first time and after the last, u is constant.
    """

    t: Tensor
    coefficients: Tensor

    def __call__(self, times: Array) -> Tensor:
        """Return the input at any times. Shapes: (K,) -> (..., K, m), and likewise for other shapes."""
        times = as_tensor(times, "times").to(self.t).contiguous()
        piece = (torch.searchsorted(self.t, times, right=True) - 1).clamp_min(0)
        width = self.t[(piece + 1).clamp_max(len(self.t) - 1)] - self.t[piece]
        theta = ((times - self.t[piece]) / width.masked_fill(width == 0, torch.inf)).clamp_min(0)
        return polynomial(self.coefficients[..., piece, :, :], theta[..., None].to(self.coefficients))


def polynomial(coefficients: Tensor, theta: Tensor) -> Tensor:
    """Return Σⱼ coefficients[..., j, :] θʲ."""
    *lower, value = coefficients.unbind(-2)
    for coefficient in reversed(lower):
        value = torch.addcmul(coefficient, value, theta)
    return value


def require_hold(hold: str) -> None:
    """Raise unless `hold` names a way to fill in the input."""
    if hold not in HOLDS:
        raise ValueError(f"hold must be 'zero', 'linear' or 'cubic', not {hold!r}.")


def interpolate(t: Array, u: Array, hold: str) -> Interpolant:
    """Return the input as a function of time, differentiable in u. t is (T,) and u is (..., T, m).

    "zero" holds each row until the next time, "linear" joins the rows, and "cubic" is the not-a-knot
    spline through them, which has two continuous derivatives.
    """
    require_hold(hold)
    u = as_columns(u, "u")
    t = as_times(t).detach().to(u.device, torch.float64).contiguous()
    if u.shape[-2] != len(t):
        raise ValueError(
            f"u has {u.shape[-2]} rows but t has {len(t)}. Give one input row for each time; "
            "the last one is held to the end."
        )
    require_finite(u, "u")
    if hold == "zero" or len(t) == 1:
        return Interpolant(t, u.unsqueeze(-2))
    rise = u.diff(dim=-2)
    if hold == "linear" or len(t) == 2:
        higher = rise.unsqueeze(-2)
    else:
        step = t.diff() / t.diff().mean()
        width = step.to(u)[:, None]
        slope = _spline_slopes(step, rise / width)
        left, right = slope[..., :-1, :] * width, slope[..., 1:, :] * width
        higher = torch.stack([left, 3 * rise - 2 * left - right, left + right - 2 * rise], -2)
    higher = torch.cat([higher, torch.zeros_like(higher[..., :1, :, :])], -3)
    return Interpolant(t, torch.cat([u.unsqueeze(-2), higher], -2))


def _spline_slopes(step: Tensor, secant: Tensor) -> Tensor:
    """Return du/dt at the knots. Shapes: (T − 1,), (..., T − 1, m) -> (..., T, m)."""
    h = step.tolist()

    def end(near: int, far: int) -> tuple[float, float, Tensor]:
        """One end's equation: the factors of its own slope and its neighbour's, and the right side."""
        if len(h) == 2:
            # Through three points the spline is a parabola.
            return 1.0, 1.0, 2 * secant[..., [near], :]
        both = h[near] + h[far]
        side = (h[near] + 2 * both) * h[far] * secant[..., [near], :] + h[near] ** 2 * secant[..., [far], :]
        return h[far], both, side / both

    (first, after_first, top), (last, before_last, bottom) = end(0, 1), end(-1, -2)
    width = step.to(secant)[:, None]
    inner = 3 * (width[1:] * secant[..., :-1, :] + width[:-1] * secant[..., 1:, :])
    return _solve_tridiagonal(
        [0.0, *h[1:], before_last],
        [first, *(2 * (step[:-1] + step[1:])).tolist(), last],
        [after_first, *h[:-1], 0.0],
        torch.cat([top, inner, bottom], -2),
    )


def _solve_tridiagonal(below: list[float], diagonal: list[float], above: list[float], side: Tensor) -> Tensor:
    """Gaussian elimination, with both substitutions as scans so that they stay on autograd's graph."""
    pivots = [diagonal[0]]
    for low, middle, high in zip(below[1:], diagonal[1:], above, strict=False):
        pivots.append(middle - low * high / pivots[-1])
    pivot, lower, upper = (side.new_tensor(band)[:, None, None] for band in (pivots, below, above))
    down = affine_scan(-lower / pivot, side.unsqueeze(-2) / pivot)
    return affine_scan((-upper / pivot).flip(0), down.flip(-3)).flip(-3).squeeze(-2)
