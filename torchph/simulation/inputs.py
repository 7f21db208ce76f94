"""The input between its samples, and after its delay."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchph.data.arrays import Array, as_columns, as_tensor, require_finite
from torchph.data.trajectory import as_times
from torchph.simulation.timetable import timetable
from torchph.simulation.tracking import plain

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


class Arrival(NamedTuple):
    """u(t − delay) = Σⱼ pieces[..., k, j, :] θʲ, where θ runs from 0 at elapsed[k] to 1 at elapsed[k + 1].

    Attributes:
        elapsed: The rows' times and the times at which they arrive, counted from the first row. Float64,
            shaped (K,).
        pieces: Shaped (..., K, degree + 1, m). The last one is the value at the last time.
        rows: Where the rows' times stand in `elapsed`, shaped (T,).
    """

    elapsed: Tensor
    pieces: Tensor
    rows: Tensor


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
    return _through(as_times(t), as_columns(u, "u"), hold)


def _through(t: Tensor, u: Tensor, hold: str) -> Interpolant:
    require_hold(hold)
    t = t.detach().to(u.device, torch.float64).contiguous()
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


def arrival(t: Tensor, u: Array, hold: str, delay: Tensor | None = None) -> Arrival:
    """Return the input as it arrives, differentiable in u. t is (T,), u is (..., T, m) and delay is (m,).

    Until its first row arrives, an input has that row's value. t must increase. Give it in the dtype
    that it was logged in, which tells a delay of whole rows from one that is nearly so.
    """
    law = _through(t, as_columns(u, "u"), hold)
    device = law.t.device
    if delay is None or not delay.any():
        return Arrival(law.t - law.t[0], law.coefficients, torch.arange(len(law.t), device=device))
    table = timetable(t.detach().to(device), delay)
    inputs = torch.arange(len(delay), device=device)
    terms = [term[..., table.sent, inputs] for term in law.coefficients.unbind(-2)]
    theta, growth = table.theta.to(terms[0]), table.growth.to(terms[0])
    # Horner's scheme moves each polynomial's origin to theta.
    for done in range(len(terms) - 1):
        for j in reversed(range(done, len(terms) - 1)):
            terms[j] = terms[j] + theta * terms[j + 1]
    pieces = torch.stack([term * growth**j for j, term in enumerate(terms)], -2)
    return Arrival(table.elapsed, pieces, table.rows)


def _spline_slopes(step: Tensor, secant: Tensor) -> Tensor:
    """Return du/dt at the knots. Shapes: (T − 1,), (..., T − 1, m) -> (..., T, m)."""
    h = step.to(secant)[:, None]

    def end(near: int, far: int) -> tuple[Tensor, Tensor, Tensor]:
        """One end's equation: the factors of its own slope and its neighbour's, and the right side."""
        if len(h) == 2:
            # Through three points the spline is a parabola.
            return h.new_ones(1, 1), h.new_ones(1, 1), 2 * secant[..., [near], :]
        both = h[[near]] + h[far]
        side = (h[near] + 2 * both) * h[far] * secant[..., [near], :] + h[near] ** 2 * secant[..., [far], :]
        return h[[far]], both, side / both

    (first, after_first, top), (last, before_last, bottom) = end(0, 1), end(-1, -2)
    inner = 3 * (h[1:] * secant[..., :-1, :] + h[:-1] * secant[..., 1:, :])
    bands = (
        torch.cat([0 * first, h[1:], before_last]),
        torch.cat([first, 2 * (h[:-1] + h[1:]), last]),
        torch.cat([after_first, h[:-1], 0 * last]),
    )
    side = torch.cat([top, inner, bottom], -2)
    return (_solve_by_lapack if side.numel() and plain(side, h) else _solve_tridiagonal)(*bands, side)


def _solve_by_lapack(below: Tensor, diagonal: Tensor, above: Tensor, side: Tensor) -> Tensor:
    """As `_solve_tridiagonal`, and several times sooner, where no gradient is needed."""
    from scipy.linalg import solve_banded

    bands, columns = torch.cat([above.roll(1), diagonal, below.roll(-1)], 1).T, side.movedim(-2, 0)
    given = (own.detach().double().numpy() for own in (bands, columns.flatten(1)))
    solved = torch.from_numpy(solve_banded((1, 1), *given, check_finite=False))
    return solved.reshape(columns.shape).movedim(0, -2).to(side)


def _solve_tridiagonal(below: Tensor, diagonal: Tensor, above: Tensor, side: Tensor) -> Tensor:
    """Cyclic reduction: eliminate the even rows all at once. The bands are (T, 1) and side is (..., T, m)."""
    size = len(diagonal)
    if size == 1:
        return side / diagonal
    if size % 2 == 0:
        below, above, side = (pad(rows, (0, 0, 0, 1)) for rows in (below, above, side))
        diagonal = pad(diagonal, (0, 0, 0, 1), value=1.0)
    left, right = -below[1::2] / diagonal[:-1:2], -above[1::2] / diagonal[2::2]
    odd = _solve_tridiagonal(
        left * below[:-1:2],
        diagonal[1::2] + left * above[:-1:2] + right * below[2::2],
        right * above[2::2],
        side[..., 1::2, :] + left * side[..., :-1:2, :] + right * side[..., 2::2, :],
    )
    before, after = pad(odd, (0, 0, 1, 0)), pad(odd, (0, 0, 0, 1))
    even = (side[..., ::2, :] - below[::2] * before - above[::2] * after) / diagonal[::2]
    return torch.stack([even, after], -2).flatten(-3, -2)[..., :size, :]
