"""Samples of the state and its derivative."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchph.data.arrays import Array, as_table, require_ports
from torchph.data.matching import matched_to_first
from torchph.data.names import Names, complete_names, pandas_names


class Samples:
    """N samples (xᵢ, dxᵢ, uᵢ, yᵢ), in any order. x and dx are (N, n); u and y are (N, m) or None.

    A 1-D array is one column. Memory-mapped arrays are not copied.
    """

    def __init__(
        self, *, x: Array, dx: Array, u: Array = None, y: Array = None, names: Names | None = None
    ) -> None:
        self.x: Tensor = as_table(x, "x")
        self.dx: Tensor = as_table(dx, "dx")
        self.u: Tensor | None = None if u is None else as_table(u, "u")
        self.y: Tensor | None = None if y is None else as_table(y, "y")
        if self.x.numel() == 0:
            raise ValueError(f"x has shape {tuple(self.x.shape)}. Give at least one sample of one state.")
        for name, table in (("dx", self.dx), ("u", self.u), ("y", self.y)):
            if table is not None and len(table) != len(self):
                raise ValueError(
                    f"{name} has {len(table)} rows but x has {len(self)}. Give one row for each sample."
                )
        if self.dx.shape != self.x.shape:
            raise ValueError(
                f"dx has {self.dx.shape[1]} columns but x has {self.n_states}. "
                "Give one derivative for each state."
            )
        require_ports(self.u, self.y)
        if self.u is None and self.y is not None:
            self.u = torch.zeros_like(self.y)
        if self.n_inputs == 0:
            self.u = self.y = None
        self.names = complete_names(names or pandas_names(x=x, u=u, y=y), self.n_states, self.n_inputs)

    @property
    def n_states(self) -> int:
        return self.x.shape[1]

    @property
    def n_inputs(self) -> int:
        return 0 if self.u is None else self.u.shape[1]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Array) -> Self:
        """Return the samples that a slice or an array of row numbers picks."""
        if isinstance(rows, int):
            rows = [rows]
        return self._map(lambda table: table[rows])

    def to(self, like: Tensor | torch.dtype | torch.device | str) -> Self:
        """Return the samples in another dtype or on another device, as `Tensor.to` does."""
        return self._map(lambda table: table.to(like))

    def chunks(self, rows: int) -> Iterator[Self]:
        """Yield consecutive views of at most `rows` samples."""
        return (self[start : start + rows] for start in range(0, len(self), rows))

    def __repr__(self) -> str:
        return f"Samples({len(self)} rows, states={self.names.states}, inputs={self.names.inputs})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        other = copy.copy(self)
        for name in ("x", "dx", "u", "y"):
            if (table := getattr(self, name)) is not None:
                setattr(other, name, change(table))
        return other


def joined(tables: Sequence[Samples]) -> Samples:
    """Return the rows of several tables, in the order and units of the first."""
    tables = matched_to_first(tables, "table")
    first = vars(tables[0])
    signals = [name for name in ("x", "dx", "u", "y") if first[name] is not None]
    return Samples(
        **{name: torch.cat([vars(t)[name] for t in tables]) for name in signals}, names=first["names"]
    )
