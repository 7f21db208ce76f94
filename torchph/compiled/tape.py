"""A function as a flat table of operations on numbered registers."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled.graph import Symbols
from torchph.compiled.loops import graphs, operations


class Bound(NamedTuple):
    """A tape as the loops take it. They write into the registers, so no two threads may share one."""

    code: ndarray
    registers: ndarray
    outputs: ndarray

    def __call__(self, points: ndarray) -> ndarray:
        """Return the outputs. Shapes: (N, moving) -> (N, outputs)."""
        values = np.empty((len(points), len(self.outputs)))
        operations.tabulate(*self, np.require(points, np.float64, ["C", "W"]), values)
        return values


class Tape:
    """Computes `outputs`, flattened, from the graph's variables.

    The first `moving` variables change from call to call. The rest are weights, and what depends on them
    alone is computed once, by `bind`. Every register that a row names exists, by construction: the loops
    check no bounds, and never read an index from a file.
    """

    def __init__(self, outputs: Symbols, moving: int) -> None:
        graph, nodes = outputs.graph, outputs.nodes.flatten()
        code, registers = np.empty((len(graph), 5), np.uint32), np.zeros(len(graph))
        once, rows, used = graphs.schedule(graph.arrays, nodes, moving, graph.variables, code, registers)
        self.setup, self.code = code[:once].copy(), code[once:rows].copy()
        self.registers, self.outputs = registers[:used].copy(), nodes.astype(np.uint32)
        self.moving, self._weights = moving, slice(moving, graph.variables)

    def bind(self, weights: ndarray | tuple[()] = ()) -> Bound:
        registers = self.registers.copy()
        registers[self._weights] = weights
        operations.settle(self.setup, registers)
        return Bound(self.code, registers, self.outputs)
