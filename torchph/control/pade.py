"""The Pade approximation of the inputs' delays, as a linear system."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The order is this much more than the radians of the fastest oscillation that fit in the delay. The phase is
# then right to a degree up to 1.5 times that frequency, and always up to 4.5 radians in the delay.
_SPARE_ORDER, _MOST_ORDER = 4, 200


class Pade(NamedTuple):
    """dw/dt = A w + B u, and C w + D u is about what arrives. Input j has `orders[j]` states."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    orders: list[int]

    def ahead_of(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """Return A and B of the system dx/dt = A x + B u with its input delayed. The states are (x, w)."""
        whole = torch.block_diag(A, self.A)
        whole[: len(A), len(A) :] = B @ self.C
        return whole, torch.cat([B @ self.D, self.B])


def pade(delay: Tensor, slopes: Tensor, order: int | None = None) -> Pade:
    """Approximate the delays (m,). The default order suits a system with state matrices (..., n, n)."""
    frequency = float(torch.linalg.eigvals(slopes.nan_to_num(0.0, 0.0, 0.0)).imag.abs().max())
    lags = delay.tolist()
    orders = [(order or _SPARE_ORDER + math.ceil(frequency * lag)) if lag else 0 for lag in lags]
    if max(orders, default=0) > _MOST_ORDER:
        raise ValueError(
            f"The delay of {max(lags):.4g} needs a Pade approximation of order {max(orders)}, and the most "
            f"is {_MOST_ORDER}. simulate applies a delay exactly."
        )
    sections = [_section(lag, own, slopes) for lag, own in zip(lags, orders, strict=True)]
    A, B, C, D = (torch.block_diag(slopes.new_zeros(0, 0), *(own[k] for own in sections)) for k in range(4))
    return Pade(A, B, C, D, orders)


def _section(delay: float, order: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """exp(-2x) = (1 - tanh x) / (1 + tanh x), where the continued fraction of tanh is a lossless ladder.

    Unlike the polynomials' coefficients, that form is well conditioned at any order.
    """
    if not order:
        return like.new_zeros(0, 0), like.new_zeros(0, 1), like.new_zeros(1, 0), like.new_ones(1, 1)
    odd = 2 * torch.arange(order).to(like) + 1
    rungs = (odd[:-1] * odd[1:]).rsqrt()
    ladder = rungs.diag(1) - rungs.diag(-1)
    ladder[0, 0] = -1.0
    W = ladder.inverse()
    return 2 / delay * W, 2 / delay * W[:, :1], 2 * W[:1], 1 + 2 * W[:1, :1]
