"""What a log and a table of samples have in common."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchph.data.arrays import Array
from torchph.data.names import LETTERS, Names, complete_names, pandas_labels


class Signals:
    """States x, inputs u, outputs y and sensors z, each shaped (..., rows, columns), and their names."""

    x: Tensor
    u: Tensor | None = None
    y: Tensor | None = None
    z: Tensor | None = None
    names: Names

    @property
    def n_states(self) -> int:
        return self.x.shape[-1]

    @property
    def n_inputs(self) -> int:
        return 0 if self.u is None else self.u.shape[-1]

    @property
    def n_sensors(self) -> int:
        return 0 if self.z is None else self.z.shape[-1]

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __repr__(self) -> str:
        sensors = f", sensors={self.names.sensors}" if self.n_sensors else ""
        columns = f"states={self.names.states}, inputs={self.names.inputs}{sensors}"
        return f"{type(self).__name__}({len(self)} rows, {columns})"

    def _name(self, names: Names | None, **given: Array) -> None:
        """Pair the inputs with the outputs, and name the columns. pandas tables bring names of their own."""
        if self.y is not None:
            # Outputs with no inputs at all are ports left at zero.
            self.u = torch.zeros_like(self.y) if self.u is None else self.u
            if self.n_inputs != self.y.shape[-1]:
                raise ValueError(
                    f"y has {self.y.shape[-1]} columns but u has {self.n_inputs}. Each output pairs with one "
                    "input, so that their product is a power. Give other measurements as sensors or states."
                )
        if not self.n_inputs:
            self.u = self.y = None
        if names is None:
            groups: dict = {group: pandas_labels(given.get(key)) for group, key in LETTERS.items()}
            names = Names(time=(*pandas_labels(given.get("t")), "t")[0], **groups)
        self.names = complete_names(names, self.n_states, self.n_inputs, self.n_sensors)

    def _tables(self) -> dict[str, Tensor]:
        return {key: own for key in ("dx", *"xuyz") if (own := getattr(self, key, None)) is not None}

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        other = copy.copy(self)
        vars(other).update({key: change(table) for key, table in self._tables().items()})
        return other
