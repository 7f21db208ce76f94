"""Whatever `simulate` runs, in symbols, with every tensor that is being trained as a weight.

What depends on the weights alone is cut off as coefficients. It is computed once for a run, and gradients
pass through it once, however many steps there are.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchph.compiled.forms import NotBuiltIn
from torchph.compiled.graph import Graph, Operand, Symbols
from torchph.compiled.lowered import Dynamics, Slopes
from torchph.compiled.parts import Lowering
from torchph.compiled.tape import Tape

# Given the states and the commands, it returns dx/dt and any signals that are read at the rows.
Build = Callable[[Lowering, Symbols, Symbols], tuple[Symbols, Symbols]]
# The product with a matrix of more entries is left to BLAS.
_DENSE = 2_000


class _Learning(Lowering):
    """`products` has each large matrix, the symbols that it multiplies and the result's first variable."""

    def __init__(self, graph: Graph, like: Tensor, learned: Sequence[Tensor]) -> None:
        free = {tensor: (np.arange(tensor.numel()), graph.new(tensor.numel())) for tensor in learned}
        super().__init__(graph, like, free)
        self.unread = set(free)
        self.products: list[tuple[ndarray, Symbols, int]] = []

    def value(self, tensor: Tensor) -> Operand:
        self.unread.discard(tensor)
        return self._free[tensor][1].reshape(*tensor.shape) if tensor in self._free else super().value(tensor)

    def mixed(self, matrix: ndarray, W: Operand) -> Operand:
        if not isinstance(W, Symbols) or matrix.size < _DENSE:
            return matrix @ W
        result, used = self.graph.symbols(np.zeros((len(matrix), W.shape[1]))), W.nonzero.any(0)
        self.products.append((matrix.copy(), W[:, used], self.graph.variables))
        result[:, used] = self.graph.new(len(matrix) * int(used.sum())).reshape(len(matrix), -1)
        return result


class _Stage:
    """Some symbols of the weights alone, and their gradient. The graph's last variables are its `seeds`."""

    def __init__(self, symbols: Symbols, moving: int, seeds: Symbols) -> None:
        self._shape, flat, variables = symbols.shape, symbols.reshape(-1), symbols.graph.all_variables()
        self._value = Tape(flat, moving)
        self._pull = Tape((flat @ seeds[: len(flat)]).jacobian(variables[moving : -len(seeds)]), moving)

    def value(self, variables: ndarray) -> ndarray:
        _, registers, outputs = self._value.bind(variables)
        return registers[outputs].reshape(self._shape)

    def pull(self, variables: ndarray, gradient: ndarray) -> ndarray:
        variables[len(self._pull.outputs) :][: gradient.size] = gradient.ravel()
        _, registers, outputs = self._pull.bind(variables)
        return registers[outputs]


class Program(Dynamics):
    """dx/dt and the `signals`, whose tapes take the coefficients. A point is x, u and then seeds.

    Raises:
        NotBuiltIn: Some part has no form, or some learned tensor would get no gradient.
    """

    def __init__(self, build: Build, n: int, m: int, like: Tensor, learned: Sequence[Tensor]) -> None:
        graph = Graph()
        x, u = graph.new(n), graph.new(m)
        lower = _Learning(graph, like, learned)
        dx, signals = build(lower, x, u)
        if lower.unread:
            raise NotBuiltIn("a tensor that is not a weight needs a gradient")
        self.moving, self.delay = n + m + max(n, len(signals)), np.zeros(m)
        outputs, coefficients = graph.join([dx, signals]).separated(n + m, self.moving - n - m)
        self._variables, self.dx, self.signals = outputs.graph.all_variables(), outputs[:n], outputs[n:]
        self.x, self.u = self._variables[:n], self._variables[n : n + m]
        self._stage, self._products, self._size = None, [], sum(map(Tensor.numel, learned))
        if learned:
            seeds = graph.new(max(1, len(coefficients), *(W.nodes.size for _, W, _ in lower.products)))
            self._stage, self._room = _Stage(coefficients, n + m, seeds), graph.variables - n - m
            for matrix, W, first in lower.products:
                places = slice(first - n - m, first - n - m + len(matrix) * W.shape[1])
                self._products.append((matrix, _Stage(W, n + m, seeds), places))

    def coefficients(self, weights: ndarray) -> tuple[ndarray, Callable[[ndarray], ndarray]]:
        """Return the coefficients, and the function from a gradient in them to that in the weights."""
        if (last := self._stage) is None:
            return weights, np.asarray
        variables = np.zeros(self._room)
        variables[: self._size] = weights
        for matrix, stage, places in self._products:
            variables[places] = (matrix @ stage.value(variables)).ravel()

        def pull(gradient: ndarray) -> ndarray:
            total = last.pull(variables, gradient)
            for matrix, stage, places in reversed(self._products):
                total += stage.pull(variables, matrix.T @ total[places].reshape(len(matrix), -1))
            return total[: self._size]

        return last.value(variables), pull

    @cached_property
    def readings(self) -> Tape:
        return self.tape(self.signals)

    @cached_property
    def state_slopes(self) -> Slopes:
        return self.sparse(self.dx.jacobian(self.x))

    @cached_property
    def field_pull(self) -> Tape:
        """The gradient of seeds · dx/dt in u, and then in the coefficients."""
        return self._pull(self.dx, len(self.x))

    @cached_property
    def readings_pull(self) -> Tape:
        """The gradient of seeds · signals in x and u, and then in the coefficients."""
        return self._pull(self.signals, 0)

    def _pull(self, outputs: Symbols, first: int) -> Tape:
        variables, point = self._variables, len(self.x) + len(self.u)
        wanted = outputs.graph.join([variables[first:point], variables[self.moving :]])
        return self.tape((outputs @ variables[point : point + len(outputs)]).jacobian(wanted))
