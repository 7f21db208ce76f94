"""Arrays of symbols. Arithmetic on them, written as for NumPy, grows a graph of scalar operations."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import graphs
from torchph.compiled.loops import operations as op

# Symbols, or numbers that become constants.
Operand: TypeAlias = Any
# A sum of more terms is taken in halves, which a processor works on side by side.
_LONG_SUM = 24


class Graph:
    """The operations made so far. Equal ones are shared, and those on constants are done at once."""

    def __init__(self) -> None:
        self.arrays: graphs.Nodes = (np.empty((0, 4), np.int32), np.empty(0), np.empty(0), np.zeros(1, int))
        self.variables, self._tags = 0, count()
        self._numbers: dict[float, ndarray] = {}
        self._enlarge(2048)
        self.symbols([0.0, 1.0, -1.0])

    def __len__(self) -> int:
        return int(self.arrays[3][0])

    @property
    def constants(self) -> ndarray:
        nodes, values = (own[: len(self)] for own in self.arrays[:2])
        return values[nodes[:, 0] == op.CONSTANT]

    def new(self, size: int) -> "Symbols":
        """Return `size` more variables."""
        self.variables += size
        return self._numbered(op.VARIABLE, 0, np.arange(self.variables - size, self.variables))

    def all_variables(self) -> "Symbols":
        return self._numbered(op.VARIABLE, 0, np.arange(self.variables))

    def symbols(self, value: Operand) -> "Symbols":
        if isinstance(value, Symbols):
            return value
        if isinstance(value, int | float):
            if value not in self._numbers:
                self._numbers[value] = self.symbols(np.array(value)).nodes
            return Symbols(self, self._numbers[value])
        numbers = np.array(value, np.float64)
        return Symbols(
            self, self.grown(graphs.constants, numbers.size, numbers.ravel()).reshape(numbers.shape)
        )

    def apply(self, operation: int, *operands: Operand) -> "Symbols":
        given = [(own if type(own) is Symbols else self.symbols(own)).nodes for own in operands]
        shape = np.broadcast(*given).shape
        # One array for the operands and the result, as each argument adds to the time of a call.
        table = np.zeros((4, *shape), np.int64)
        for side, nodes in enumerate(given):
            table[side] = nodes
        while not graphs.elementwise(*self.arrays, operation, table.reshape(4, -1)):
            self._enlarge(4 * len(self))
        return Symbols(self, table[3])

    def tagged(self, value: Operand) -> "Symbols":
        """Return a copy that can be differentiated by, even if it is a constant or equals another symbol."""
        nodes = self.symbols(value).nodes
        tags = np.fromiter(self._tags, np.int64, nodes.size).reshape(nodes.shape)
        return self._numbered(op.TAGGED, nodes, tags)

    def join(self, parts: Sequence[Operand], axis: int = 0) -> "Symbols":
        return Symbols(self, np.concatenate([self.symbols(part).nodes for part in parts], axis))

    def stack(self, parts: Sequence[Operand], axis: int = 0) -> "Symbols":
        return Symbols(self, np.stack([self.symbols(part).nodes for part in parts], axis))

    def grown(self, grow: Callable[..., None], shape: int | tuple[int, ...], *arguments: Any) -> ndarray:
        """Return the nodes that a loop makes. If they did not fit, enlarge the graph and run it again."""
        while True:
            out = np.zeros(shape, np.int64)
            grow(self.arrays, *arguments, out)
            if len(self) < len(self.arrays[0]):
                return out
            self._enlarge(4 * len(self))

    def _numbered(self, operation: int, nodes: ndarray | int, numbers: ndarray) -> "Symbols":
        return self.apply(operation, Symbols(self, np.asarray(nodes)), Symbols(self, numbers))

    def _enlarge(self, capacity: int) -> None:
        nodes, values, size = np.empty((capacity, 4), np.int32), np.empty(capacity), len(self)
        nodes[:size], values[:size] = self.arrays[0], self.arrays[1]
        self.arrays = (nodes, values, np.full(2 * capacity, -1, np.int32), np.zeros(1, np.int64))
        graphs.rehash(self.arrays, size)


class Symbols:
    """An array of a graph's nodes."""

    # NumPy then leaves `array * symbols` to this class.
    __array_ufunc__ = None

    def __init__(self, graph: Graph, nodes: ndarray) -> None:
        self.graph, self.nodes = graph, np.asarray(nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def T(self) -> "Symbols":
        return Symbols(self.graph, self.nodes.T)

    @property
    def nonzero(self) -> ndarray:
        """True except where a symbol is zero for all values of the variables."""
        return self.nodes != graphs.ZERO

    def reshape(self, *shape: int) -> "Symbols":
        return Symbols(self.graph, self.nodes.reshape(shape))

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Symbols"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Symbols":
        return Symbols(self.graph, self.nodes[index])

    def __setitem__(self, index: Any, value: Operand) -> None:
        self.nodes = self.nodes.copy()
        self.nodes[index] = self.graph.symbols(value).nodes

    def __add__(self, other: Operand) -> "Symbols":
        return self.graph.apply(op.ADD, self, other)

    def __mul__(self, other: Operand) -> "Symbols":
        return self.graph.apply(op.MULTIPLY, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Symbols":
        return self * Symbols(self.graph, np.asarray(graphs.MINUS_ONE))

    def __sub__(self, other: Operand) -> "Symbols":
        return self + (-other if isinstance(other, Symbols) else np.negative(other))

    def __rsub__(self, other: Operand) -> "Symbols":
        return -self + other

    def __truediv__(self, other: Operand) -> "Symbols":
        if isinstance(other, Symbols):
            return self.graph.apply(op.DIVIDE, self, other)
        with np.errstate(divide="ignore"):
            return self * np.divide(1.0, other)

    def __rtruediv__(self, other: Operand) -> "Symbols":
        return self.graph.apply(op.DIVIDE, other, self)

    def __pow__(self, power: float) -> "Symbols":
        """Products and roots are several times quicker than a general power, so they do what they can."""
        if power < 0:
            return 1 / self**-power
        if 8 * power % 1 or power > 64:
            return self.graph.apply(op.POWER, self, power)
        if power % 1:
            return self ** (power // 1) * self.sqrt() ** (2 * (power % 1))
        if power <= 1:
            return self if power else self.graph.symbols(np.ones(self.shape))
        return (self * self) ** (power // 2) * self ** (power % 2)

    def __matmul__(self, other: Operand) -> "Symbols":
        """Contract the last axis with the other's first."""
        left, right = self.nodes, self.graph.symbols(other).nodes
        if left.shape[-1] != right.shape[0]:
            raise ValueError(f"Cannot multiply symbols shaped {left.shape} and {right.shape}.")
        if len(right) > _LONG_SUM:
            half, rest = len(right) // 2, Symbols(self.graph, right)
            return self[..., :half] @ rest[:half] + self[..., half:] @ rest[half:]
        rows, columns = math.prod(left.shape[:-1]), math.prod(right.shape[1:])
        flat = left.reshape(rows, len(right)).copy(), right.reshape(len(right), columns).copy()
        out = self.graph.grown(graphs.product, (rows, columns), *flat)
        return Symbols(self.graph, out.reshape(left.shape[:-1] + right.shape[1:]))

    def __rmatmul__(self, other: Operand) -> "Symbols":
        return self.graph.symbols(other) @ self

    def sum(self) -> "Symbols":
        """Sum over the last axis."""
        return self @ np.ones(self.shape[-1])

    def sqrt(self) -> "Symbols":
        return self.graph.apply(op.SQRT, self)

    def exp(self) -> "Symbols":
        return self.graph.apply(op.EXP, self)

    def sin(self) -> "Symbols":
        return self.graph.apply(op.SIN, self)

    def cos(self) -> "Symbols":
        return self.graph.apply(op.COS, self)

    def tanh(self) -> "Symbols":
        return self.graph.apply(op.TANH, self)

    def maximum(self, other: Operand) -> "Symbols":
        return self.graph.apply(op.MAXIMUM, self, other)

    def level(self, low: Operand, high: Operand) -> "Symbols":
        """Clip to the range of the data."""
        return self.graph.apply(op.LEVEL, self, low, high)

    def sloped(self, slope: "Symbols", argument: "Symbols") -> "Symbols":
        """Return these values, with a derivative in `argument` that is simpler or safer than AD's."""
        return self.graph.apply(op.SLOPED, self, slope, argument)

    def at(self, x: "Symbols") -> "Symbols":
        """Return these symbols in the graph of x, which takes the place of the variables of their own."""
        if x.shape != (self.graph.variables,):
            raise ValueError(f"Symbols shaped {x.shape} cannot stand for {self.graph.variables} variables.")
        nodes = self.graph.arrays[0][: int(self.nodes.max(initial=0)) + 1]
        given, variables = np.full(len(nodes), -1), nodes[:, 0] == op.VARIABLE
        given[variables] = x.nodes[nodes[variables, 2]]
        return self._grafted(x.graph, given)

    def separated(self, moving: int, spare: int) -> tuple["Symbols", "Symbols"]:
        """Cut off what depends on the weights alone, which are all variables but the first `moving`.

        Return these symbols in a new graph, and the coefficients that they need. The new graph's variables
        are the moving ones, `spare` more, and then those coefficients.
        """
        nodes, graph = self.graph.arrays[0][: len(self.graph)], Graph()
        stages, needed = np.empty(len(nodes), np.int64), np.zeros(len(nodes), bool)
        needed[self.nodes] = True
        graphs.frontier(nodes, moving, stages, needed)
        given, variables = np.where(needed, -1, 0), (nodes[:, 0] == op.VARIABLE) & (stages == 2)
        given[variables] = graph.new(moving + spare).nodes[nodes[variables, 2]]
        cut = np.flatnonzero(needed & (stages == 1))
        given[cut] = graph.new(len(cut)).nodes
        return self._grafted(graph, given), Symbols(self.graph, cut)

    def _grafted(self, graph: Graph, given: ndarray) -> "Symbols":
        return Symbols(
            graph, graph.grown(graphs.graft, len(given), *self.graph.arrays[:2], given)[self.nodes]
        )

    def jacobian(self, by: "Symbols") -> "Symbols":
        """Return the derivatives by variables or tagged symbols, shaped (*self.shape, *by.shape)."""
        outputs, inputs = self.nodes.flatten(), by.nodes.flatten()
        out = self.graph.grown(graphs.jacobian, (len(outputs), len(inputs)), outputs, inputs)
        return Symbols(self.graph, out.reshape(self.shape + by.shape))
