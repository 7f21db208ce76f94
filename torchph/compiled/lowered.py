"""A whole model in symbols, and the tapes that the loops run."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.compiled.forms import array, built_in
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.parts import Lowering
from torchph.compiled.tape import Tape
from torchph.model import PortHamiltonian


class Slopes(NamedTuple):
    """A tape of the entries (rows[k], columns[k]) of a Jacobian, column by column. The rest are zero."""

    tape: Tape
    rows: ndarray
    columns: ndarray


class Dynamics:
    """dx/dt in the states `x` and the commands `u`, and the tapes that `integrate` runs.

    A point is the graph's first `moving` variables, which begin with x and u. The others are weights.
    """

    x: Symbols
    u: Symbols
    dx: Symbols
    delay: ndarray
    moving: int

    def tape(self, outputs: Symbols) -> Tape:
        return Tape(outputs, self.moving)

    @cached_property
    def field(self) -> Tape:
        return Tape(self.dx, self.moving, len(self.x))

    @cached_property
    def field_slopes(self) -> Tape:
        """∂dx/∂x, row by row."""
        return Tape(self.dx.jacobian(self.x), self.moving, len(self.x))

    def sparse(self, jacobian: Symbols) -> Slopes:
        columns, rows = np.nonzero(jacobian.nonzero.T)
        return Slopes(self.tape(jacobian[rows, columns]), rows.copy(), columns.copy())


class Equations:
    """The model's functions of the states x, which are variables, and of the commands u as they arrive."""

    def __init__(self, lower: Lowering, model: PortHamiltonian, x: Symbols, u: Symbols) -> None:
        built_in(model, {PortHamiltonian: None})
        graph, self.x, self.u = lower.graph, x, u
        self.v = self.u if model.input_map is None else lower(model.input_map, self.u)
        parts = (model.parts[role] for role in "HJRG")
        self.H, self.J, self.R, self.G = (lower(part, self.x, *part.given(self.v)) for part in parts)
        self.source = self.x * 0.0 if model.source is None else lower(model.source, self.x)[:, 0]
        effort = self.H.jacobian(self.x)
        self.dx = graph.join([self.J - self.R, self.G], 1) @ graph.join([effort, self.v]) + self.source
        self.y = effort @ self.G
        self.z = self.x[:0] if model.sensor is None else lower(model.sensor, self.x, self.v)


class Lowered(Equations, Dynamics):
    """A model's equations in a graph of their own.

    The tapes take `size` weights. `free` says where those stand: for some parameters it gives places in the
    flattened tensor, and the number of the weight at each. Every other value is read from the model now.

    Raises:
        NotBuiltIn: Some module has no form, neither built in nor in `forms`, and cannot be traced.
    """

    def __init__(
        self,
        model: PortHamiltonian,
        free: Mapping[Tensor, tuple[ndarray, ndarray]] | None = None,
        size: int = 0,
        forms: Mapping[type, Any] | None = None,
    ) -> None:
        graph = self.graph = Graph()
        x, u, self.weights = graph.new(model.n_states), graph.new(model.n_inputs), graph.new(size)
        symbols = {tensor: (places, self.weights[k]) for tensor, (places, k) in (free or {}).items()}
        super().__init__(Lowering(graph, model.output_offset, symbols, forms), model, x, u)
        self.output_offset, self.delay = array(model.output_offset), array(model.delay)
        self.moving = len(x) + len(u)

    @cached_property
    def readings(self) -> Tape:
        """y, followed by z."""
        return self.tape(self.graph.join([self.y, self.z]))

    def slopes(self, outputs: Symbols) -> Slopes:
        """Return the Jacobian of some symbols in the states, followed by the weights."""
        return self.sparse(outputs.jacobian(self.graph.join([self.x, self.weights])))
