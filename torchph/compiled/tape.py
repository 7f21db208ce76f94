"""A function as a flat table of operations on numbered registers."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled.graph import Symbols
from torchph.compiled.loops import lanes, operations, tables


class Bound(NamedTuple):
    """A tape as the loops take it. They write into the registers, so no two threads may share one."""

    code: ndarray
    registers: ndarray
    outputs: ndarray

    def __call__(self, points: ndarray) -> ndarray:
        """Return the outputs. Shapes: (N, moving) -> (N, outputs)."""
        return self.summed(points, len(self.outputs))[0]

    def summed(self, points: ndarray, listed: int, seeds: int = 0) -> tuple[ndarray, ndarray]:
        """Return the first so many outputs at each point, and the sums of the others over all points.

        Those must vanish where the last `seeds` variables of a point do.
        """
        values, sums = np.empty((len(points), listed)), np.empty(len(self.outputs) - listed)
        lanes.tabulate(tuple(self), np.require(points, np.float64, ["C", "W"]), seeds, values, sums)
        return values, sums


class Tape:
    """Computes `outputs`, flattened, from the graph's variables.

    The first `moving` variables change from call to call. The rest are weights, and what depends on them
    alone is computed once, by `bind`. Every register that a row names exists, by construction: the loops
    check no bounds, and never read an index from a file.

    Give `states` for a tape that an integrator reads at one point after another. Its first `steady` rows
    then depend on none of the first so many variables. Rows that do not wait for each other stand together,
    so that a processor overlaps them, which takes more registers.
    """

    def __init__(self, outputs: Symbols, moving: int, states: int | None = None) -> None:
        graph, nodes, size = outputs.graph, outputs.nodes.flatten(), len(outputs.graph)
        plan, ranks = np.zeros((size, 5), np.int64), np.empty(size, np.int64)
        serial = states is not None
        tables.prune(graph.arrays, nodes, states if serial else moving, moving, serial, plan, ranks)
        order = np.flatnonzero(ranks >= 0)
        order = order[np.argsort(ranks[order] if serial else plan[order, tables.STAGE], kind="stable")]
        code, registers = np.empty((len(order), 5), np.uint32), np.zeros(size)
        once, steady, rows, used = tables.allocate(
            graph.arrays, plan, order, graph.variables, code, registers, nodes
        )
        self.setup, self.code, self.steady = code[:once], code[once:rows], steady - once
        self.registers, self.outputs = registers[:used].copy(), nodes.astype(np.uint32)
        self.moving, self._weights = moving, slice(moving, graph.variables)
        # The register of 0, which those of 1 and −1 follow.
        self.zero = graph.variables

    def bind(self, weights: ndarray | tuple[()] = ()) -> Bound:
        registers = self.registers.copy()
        registers[self._weights] = weights
        operations.settle(self.setup, registers)
        return Bound(self.code, registers, self.outputs)
