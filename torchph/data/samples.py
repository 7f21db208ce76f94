"""Samples of the state and its derivative."""

from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_table
from torchph.data.matching import matched_to_first
from torchph.data.names import Names
from torchph.data.signals import Signals


class Samples(Signals):
    """N samples (xᵢ, dxᵢ, uᵢ, yᵢ), in any order. x and dx are (N, n); u and y are (N, m) or None.

    A 1-D array is one column. Memory-mapped arrays are not copied.
    """

    def __init__(
        self, *, x: Array, dx: Array, u: Array = None, y: Array = None, names: Names | None = None
    ) -> None:
        self.x, self.dx = as_table(x, "x"), as_table(dx, "dx")
        self.u = None if u is None else as_table(u, "u")
        self.y = None if y is None else as_table(y, "y")
        if self.x.numel() == 0:
            raise ValueError(f"x has shape {tuple(self.x.shape)}. Give at least one sample of one state.")
        for key, table in self._tables().items():
            if len(table) != len(self):
                raise ValueError(f"{key} has {len(table)} rows but x has {len(self)}. Give one per sample.")
        if (count := self.dx.shape[1]) != self.n_states:
            raise ValueError(f"dx has {count} columns but x has {self.n_states}. Give one for each state.")
        self._name(names, x=x, u=u, y=y)

    def __getitem__(self, rows: slice | Array) -> Self:
        """Return the samples that a slice or an array of row numbers picks."""
        return self._map(lambda table: table[[rows] if isinstance(rows, int) else rows])

    def to(self, like: Tensor | torch.dtype | torch.device | str) -> Self:
        """Return the samples in another dtype or on another device, as `Tensor.to` does."""
        return self._map(lambda table: table.to(like))

    def chunks(self, rows: int) -> Iterator[Self]:
        """Yield consecutive views of at most `rows` samples."""
        return (self[start : start + rows] for start in range(0, len(self), rows))


def joined(tables: Sequence[Samples]) -> Samples:
    """Return the rows of several tables, in the order and units of the first."""
    tables = matched_to_first(tables, "table")
    whole = {key: torch.cat([getattr(own, key) for own in tables]) for key in tables[0]._tables()}
    return Samples(**whole, names=tables[0].names)
