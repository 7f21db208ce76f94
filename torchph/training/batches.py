"""The order of the batches, and each process's share of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from torchph.data import Samples
from torchph.training.windows import Windows, WindowTable


class Batch(NamedTuple):
    """One process's share of a batch.

    `rows` is its length, or 0 if it is a stand-in for an empty share. Its mean loss times `weight`,
    averaged over the processes, gives every row of an epoch the same say, also in a short last batch.
    """

    data: Samples | Windows
    rows: int
    weight: float


class Share(NamedTuple):
    """Which of how many processes this is, and the dtype of its model. None leaves the data's own."""

    rank: int
    world: int
    dtype: torch.dtype | None


class Batches:
    """Batches of the given rows of a table, each fetched by one indexing.

    With a seed, a pass takes the rows in a new order each time, and which batch comes next depends only
    on how many have been `served`. That number is all that a resumed run needs. Batches do not depend on
    the number of processes, and no row is repeated to even them out.
    """

    def __init__(
        self, table: Samples | WindowTable, rows: Tensor, *, size: int, seed: int | None, share: Share
    ) -> None:
        self.table, self.rows, self.size, self.seed = table, rows, min(size, len(rows)), seed
        self.share = share
        self.served = 0
        self._order: tuple[int, Tensor] = (-1, rows)

    def __len__(self) -> int:
        return -(-len(self.rows) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        for number in range(len(self)):
            if self.seed is None:
                yield self._batch(self.rows, number)
                continue
            turn, number = divmod(self.served, len(self))
            if self._order[0] != turn:
                order = np.random.default_rng([self.seed, turn]).permutation(len(self.rows))
                self._order = turn, self.rows[torch.from_numpy(order)]
            self.served += 1
            yield self._batch(self._order[1], number)

    def state_dict(self) -> dict[str, int]:
        return {"served": self.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.served = state["served"]

    def _batch(self, order: Tensor, number: int) -> Batch:
        # Rows in file order are kinder to a memory map.
        rows = order[number * self.size : (number + 1) * self.size].sort().values
        rank, world, dtype = self.share
        own = rows[rank::world]
        whole = isinstance(self.table, Samples) and len(own) == len(self.table)
        data = self.table[slice(None) if whole else own if len(own) else rows[:1]]
        return Batch(data if dtype is None else data.to(dtype), len(own), len(own) * world / self.size)


class Mean:
    """A mean over the rows of all processes. Lightning's own rounds down the mean of their row counts."""

    def __init__(self) -> None:
        self.total: Tensor | float = 0.0
        self.rows = 0

    def add(self, mean: Tensor, rows: int) -> None:
        self.total, self.rows = self.total + rows * mean.detach(), self.rows + rows

    def take(self, strategy: Strategy, dtype: torch.dtype) -> float | None:
        """Return the mean, or None if there was no row, and start again. Every process must call this."""
        own = torch.tensor([float(self.total), self.rows], dtype=dtype, device=strategy.root_device)
        total, count = strategy.reduce(own, reduce_op="sum").tolist()
        self.total, self.rows = 0.0, 0
        return total / count if count else None
