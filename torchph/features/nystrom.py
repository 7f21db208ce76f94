"""Nyström features: the kernel's sections at a few of the samples."""

import math

import numpy as np
import torch
from torch import Tensor

from torchph.data.arrays import Array, as_table
from torchph.features.base import Basis, Features, Role
from torchph.features.limits import checked_count, require_memory
from torchph.features.roles import own_kernel
from torchph.features.sections import require_width, section_basis
from torchph.kernels import Kernel

_POOL = 8192
_SCAN_ROWS = 65536
_EXPLAINED = 1e-12
_GOLDEN = (math.sqrt(5) - 1) / 2
_INSTEAD = "Give Nystrom a smaller count."


class Nystrom(Features):
    """The kernel's sections at up to `count` landmarks, chosen among the rows of x for each kernel.

    The choice does not depend on the order of the rows, and a larger count only adds landmarks. J, R and
    G get up to one function for each landmark; H gets up to one for each landmark and state.

    Args:
        x: States that cover the data, (N, n). They are read once, so a memory map of any length will do.
        count: The most landmarks. Fewer are taken once they explain the kernel to rounding.
    """

    def __init__(self, x: Array, count: int) -> None:
        self.count = checked_count(count)
        table = as_table(x, "x").detach()
        if table.numel() == 0:
            raise ValueError(f"x has shape {tuple(table.shape)}. Give at least one sample of one state.")
        most = min(self.count, len(table))
        require_memory(4 * most**2, f"Nystrom features with count={count:,}", _INSTEAD)
        self.pool = _pool(table, max(_POOL, 2 * most))

    def basis(self, kernel: Kernel, n_states: int, role: Role) -> Basis:
        require_width(self.pool, n_states)
        own = own_kernel(kernel, n_states, role).to(self.pool.device)
        return section_basis(own, _landmarks(own, self.pool, self.count), role, _INSTEAD)

    def __repr__(self) -> str:
        return f"Nystrom(count={self.count})"


def _pool(x: Tensor, size: int) -> Tensor:
    """Return up to `size` different rows, sorted. Taking the smallest hashes ignores the order of x."""
    rows, keys = np.empty((0, x.shape[1])), np.empty(0, np.uint64)
    for block in x.split(_SCAN_ROWS):
        # Adding zero turns −0.0 into 0.0.
        fresh = block.double().cpu().numpy() + 0.0
        keys, first = np.unique(np.concatenate([keys, _hashes(fresh)]), return_index=True)
        keys, rows = keys[:size], np.concatenate([rows, fresh])[first[:size]]
    return torch.from_numpy(rows[np.lexsort(rows.T[::-1])]).to(x.device)


def _hashes(rows: np.ndarray) -> np.ndarray:
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys += column.view(np.uint64) + np.uint64(1)
        for _ in range(3):
            keys = (keys ^ (keys >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return keys


@torch.no_grad()
def _landmarks(kernel: Kernel, pool: Tensor, count: int) -> Tensor:
    """Pick rows by pivoted Cholesky, each with odds in proportion to what the earlier ones leave unexplained.

    Always taking the worst row would spend the landmarks on outliers.
    """
    left = kernel.pair(pool, pool).clone()
    floor = _EXPLAINED * left
    factor = pool.new_empty(min(count, len(pool)), len(pool))
    picked: list[int] = []
    for step in range(len(factor)):
        odds = torch.where(left > floor, left, 0).cumsum(0)
        if not odds[-1] > 0:
            break
        row = int(torch.searchsorted(odds, odds[-1] * ((step + 1) * _GOLDEN % 1)))
        column = kernel.pair(pool, pool[row]) - factor[:step, row] @ factor[:step]
        factor[step] = column / left[row].sqrt()
        left -= factor[step].square()
        left[row] = 0
        picked.append(row)
    return pool[picked or [0]]
