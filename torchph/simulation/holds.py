"""The input between its samples: a polynomial from each row to the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def polynomial(coefficients: Tensor, theta: Tensor) -> Tensor:
    """Return Σⱼ coefficients[..., j, :] θʲ."""
    *lower, value = coefficients.unbind(-2)
    for coefficient in reversed(lower):
        value = torch.addcmul(coefficient, value, theta)
    return value


def held(t: Tensor, u: Tensor, hold: str) -> Tensor:
    """Return the coefficients (..., T, degree + 1, m) in a θ that runs from 0 at one row to 1 at the next.

    "zero" holds each row, "linear" joins the rows, and "cubic" is the not-a-knot spline through them, which
    has two continuous derivatives. t is (..., T) and u is (..., T, m). The last row is held.
    """
    if hold == "zero" or t.shape[-1] == 1:
        return u.unsqueeze(-2)
    rise = u.diff(dim=-2)
    if hold == "linear" or t.shape[-1] == 2:
        higher = rise.unsqueeze(-2)
    else:
        step = t.double().diff()
        width = (step / step.mean()).to(u).unsqueeze(-1)
        slope = _spline_slopes(width, rise / width)
        left, right = slope[..., :-1, :] * width, slope[..., 1:, :] * width
        higher = torch.stack([left, 3 * rise - 2 * left - right, left + right - 2 * rise], -2)
    higher = pad(higher, (0, 0, 0, 0, 0, 1))
    return torch.cat([u.unsqueeze(-2).expand_as(higher[..., :1, :]), higher], -2)


def _spline_slopes(h: Tensor, secant: Tensor) -> Tensor:
    """Return du/dt at the knots. Shapes: (..., T − 1, 1), (..., T − 1, m) -> (..., T, m)."""

    def end(near: int, far: int) -> tuple[Tensor, Tensor, Tensor]:
        """One end's equation: the factors of its own slope and its neighbour's, and the right side."""
        (a, own), (b, other) = ((h[..., [k], :], secant[..., [k], :]) for k in (near, far))
        if h.shape[-2] == 2:
            # Through three points the spline is a parabola.
            return torch.ones_like(a), torch.ones_like(a), 2 * own
        return b, a + b, ((3 * a + 2 * b) * b * own + a**2 * other) / (a + b)

    (first, after_first, top), (last, before_last, bottom) = end(0, 1), end(-1, -2)
    before, after = h[..., :-1, :], h[..., 1:, :]
    bands = (
        torch.cat([0 * first, after, before_last], -2),
        torch.cat([first, 2 * (before + after), last], -2),
        torch.cat([after_first, before, 0 * last], -2),
    )
    side = torch.cat([top, 3 * (after * secant[..., :-1, :] + before * secant[..., 1:, :]), bottom], -2)
    return _solve_tridiagonal(*bands, side)


def _solve_tridiagonal(below: Tensor, diagonal: Tensor, above: Tensor, side: Tensor) -> Tensor:
    """Cyclic reduction: eliminate the even rows all at once. Shapes: bands (..., T, 1), side (..., T, m)."""
    size = side.shape[-2]
    if size == 1:
        return side / diagonal
    if size % 2 == 0:
        below, above, side = (pad(rows, (0, 0, 0, 1)) for rows in (below, above, side))
        diagonal = pad(diagonal, (0, 0, 0, 1), value=1.0)
    even, odd, previous, following = (
        (..., slice(a, b, 2), slice(None)) for a, b in ((0, None), (1, None), (0, -1), (2, None))
    )
    left, right = -below[odd] / diagonal[previous], -above[odd] / diagonal[following]
    kept = _solve_tridiagonal(
        left * below[previous],
        diagonal[odd] + left * above[previous] + right * below[following],
        right * above[following],
        side[odd] + left * side[previous] + right * side[following],
    )
    before, after = pad(kept, (0, 0, 1, 0)), pad(kept, (0, 0, 0, 1))
    eliminated = (side[even] - below[even] * before - above[even] * after) / diagonal[even]
    return torch.stack([eliminated, after], -2).flatten(-3, -2)[..., :size, :]
