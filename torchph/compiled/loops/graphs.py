"""Growing a graph of operations, and differentiating it.

A graph is (nodes, values, table, count). A row of `nodes` is (operation, a, b, c), and its operands are
earlier nodes. Equal nodes are found in the hash `table`, and never made twice. A graph that is full stays
at its capacity and answers with node 0, so that its owner can enlarge it and ask again.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import operations as op
from torchph.compiled.loops.jit import inner, loop, whole

Nodes = tuple[ndarray, ndarray, ndarray, ndarray]
# Every graph begins with these constants. An operand that is not used is ZERO.
_FIRST: Any = np.arange(3)
ZERO, ONE, MINUS_ONE = _FIRST


@inner
def _node(graph: Nodes, operation: int, a: int, b: int, c: int, value: float) -> int:
    nodes, values, table, count = graph
    fraction, exponent = math.frexp(value if abs(value) < 1e308 else 1.0)
    key = operation + 31 * a + 1_000_003 * b + 7_919_993 * c + whole(fraction * 2.0**52) + exponent
    slot = ((key * 0x2545F4914F6CDD1D) >> 32) & (len(table) - 1)
    while table[slot] >= 0:
        i = whole(table[slot])
        same = nodes[i, 0] == operation and nodes[i, 1] == a and nodes[i, 2] == b and nodes[i, 3] == c
        if same and (values[i] == value or (values[i] != values[i] and value != value)):
            return i
        slot = (slot + 1) & (len(table) - 1)
    i = count[0]
    if i == len(nodes):
        return ZERO
    nodes[i, 0], nodes[i, 1], nodes[i, 2], nodes[i, 3], values[i] = operation, a, b, c, value
    table[slot], count[0] = i, i + 1
    return i


@inner
def _constant(graph: Nodes, value: float) -> int:
    return _node(graph, whole(op.CONSTANT), ZERO, ZERO, ZERO, value)


@inner
def _emit(graph: Nodes, operation: int, a: int, b: int, c: int) -> int:
    """Return the node of an operation, or a simpler one that has its value."""
    nodes, values = graph[0], graph[1]
    if operation == op.ADD or operation == op.MULTIPLY:
        a, b = min(a, b), max(a, b)
        if a == ZERO:
            return b if operation == op.ADD else ZERO
        if a == ONE and operation == op.MULTIPLY:
            return b
    elif operation == op.DIVIDE and a == ZERO:
        return ZERO
    elif operation == op.SELECT and (b == c or nodes[a, 0] == op.CONSTANT):
        return b if values[a] > 0 else c
    if operation == op.TAGGED or operation == op.VARIABLE:
        return _node(graph, operation, a, b, c, 0.0)
    if nodes[a, 0] == op.CONSTANT and nodes[b, 0] == op.CONSTANT and nodes[c, 0] == op.CONSTANT:
        x, y = values[a], values[b]
        if operation == op.ADD or operation == op.MULTIPLY:
            return _constant(graph, x + y if operation == op.ADD else x * y)
        return a if operation == op.SLOPED else _constant(graph, op.apply(operation, x, y, values[c]))
    for _ in range(2 if operation == op.MULTIPLY else 0):
        a, b = b, a
        if nodes[a, 0] == op.CONSTANT and nodes[b, 0] == op.MULTIPLY:
            for side in range(1, 3):
                if nodes[nodes[b, side], 0] == op.CONSTANT:
                    factor = _constant(graph, values[a] * values[nodes[b, side]])
                    rest = whole(nodes[b, 3 - side])
                    if factor == ONE:
                        return rest
                    return _node(graph, operation, min(factor, rest), max(factor, rest), c, 0.0)
    return _node(graph, operation, a, b, c, 0.0)


@inner
def _binary(graph: Nodes, operation: int, a: int, b: int) -> int:
    return _emit(graph, operation, a, b, ZERO)


@inner
def _times(graph: Nodes, a: int, b: int) -> int:
    return _binary(graph, whole(op.MULTIPLY), a, b)


@inner
def _plus(graph: Nodes, a: int, b: int) -> int:
    return _binary(graph, whole(op.ADD), a, b)


@inner
def _minus(graph: Nodes, a: int, b: int) -> int:
    return _plus(graph, a, _times(graph, MINUS_ONE, b))


@inner
def _over(graph: Nodes, a: int, b: int) -> int:
    return _binary(graph, whole(op.DIVIDE), a, b)


@inner
def _select(graph: Nodes, test: int, a: int, b: int) -> int:
    return _emit(graph, whole(op.SELECT), test, a, b)


@inner
def _pull(graph: Nodes, i: int, side: int, g: int) -> int:
    """Return g times the derivative of node i in its operand number `side`, counted from 1."""
    nodes = graph[0]
    operation, a, b, c = nodes[i, 0], whole(nodes[i, 1]), whole(nodes[i, 2]), whole(nodes[i, 3])
    if operation == op.ADD or operation == op.TAGGED:
        return g
    if operation == op.MULTIPLY:
        return _times(graph, g, b if side == 1 else a)
    if operation == op.SLOPED:
        return _times(graph, g, b) if side == 3 else ZERO
    if operation == op.DIVIDE:
        share = _over(graph, g, b)
        return share if side == 1 else _times(graph, share, _times(graph, MINUS_ONE, i))
    if operation == op.SELECT:
        return ZERO if side == 1 else _select(graph, a, g if side == 2 else ZERO, g if side == 3 else ZERO)
    if operation == op.MAXIMUM:
        return _select(graph, _minus(graph, b, a), g if side == 2 else ZERO, g if side == 1 else ZERO)
    if operation == op.LEVEL:
        below, above = _minus(graph, b, a), _minus(graph, a, c)
        rest = _select(graph, above, g if side == 3 else ZERO, g if side == 1 else ZERO)
        return _select(graph, below, g if side == 2 else ZERO, rest)
    if operation == op.SQRT:
        slope = _over(graph, _constant(graph, 0.5), i)
    elif operation == op.EXP:
        slope = i
    elif operation == op.LOG:
        slope = _over(graph, ONE, a)
    elif operation == op.SIN:
        slope = _binary(graph, whole(op.COS), a, ZERO)
    elif operation == op.COS:
        slope = _times(graph, MINUS_ONE, _binary(graph, whole(op.SIN), a, ZERO))
    elif operation == op.TANH:
        slope = _minus(graph, ONE, _times(graph, i, i))
    elif operation == op.ATAN:
        slope = _over(graph, ONE, _plus(graph, ONE, _times(graph, a, a)))
    elif operation == op.ERF:
        bell = _binary(graph, whole(op.EXP), _minus(graph, ZERO, _times(graph, a, a)), ZERO)
        slope = _times(graph, _constant(graph, 2 / math.sqrt(math.pi)), bell)
    elif side == 1:
        slope = _times(graph, b, _binary(graph, whole(op.POWER), a, _minus(graph, b, ONE)))
    else:
        slope = _times(graph, i, _binary(graph, whole(op.LOG), a, ZERO))
    return _times(graph, g, slope)


@inner
def _operands(operation: int) -> int:
    return 0 if operation >= op.CONSTANT else 1 if operation == op.TAGGED else 3


@loop
def rehash(graph: Nodes, count: int) -> None:
    """Enter the first `count` nodes in an empty table."""
    nodes, values = graph[0], graph[1]
    for i in range(count):
        a, b, c = whole(nodes[i, 1]), whole(nodes[i, 2]), whole(nodes[i, 3])
        _node(graph, whole(nodes[i, 0]), a, b, c, values[i])


@loop
def constants(graph: Nodes, numbers: ndarray, out: ndarray) -> None:
    for k in range(len(out)):
        out[k] = _constant(graph, numbers[k])


@loop
def elementwise(
    nodes: ndarray, values: ndarray, table: ndarray, count: ndarray, operation: int, rows: ndarray
) -> bool:
    """Fill the last of the four `rows` from the operands in the others, and return whether all fitted."""
    for k in range(rows.shape[1]):
        rows[3, k] = _emit((nodes, values, table, count), operation, rows[0, k], rows[1, k], rows[2, k])
    return count[0] < len(nodes)


@loop
def product(graph: Nodes, left: ndarray, right: ndarray, out: ndarray) -> None:
    """Add the matrix product to `out`. Its sums grow side by side, so that a processor can overlap them."""
    for k in range(left.shape[1]):
        for i in range(left.shape[0]):
            for j in range(right.shape[1] if left[i, k] != ZERO else 0):
                out[i, j] = _plus(graph, out[i, j], _times(graph, left[i, k], right[k, j]))


@loop
def graft(graph: Nodes, nodes: ndarray, values: ndarray, given: ndarray, out: ndarray) -> None:
    """Copy the nodes of another graph, but for those that are `given` a node to stand in their place."""
    for i in range(len(out)):
        operation = whole(nodes[i, 0])
        if given[i] >= 0:
            out[i] = given[i]
        elif operation == op.CONSTANT:
            out[i] = _constant(graph, values[i])
        elif operation == op.TAGGED:
            out[i] = out[nodes[i, 1]]
        else:
            out[i] = _emit(graph, operation, out[nodes[i, 1]], out[nodes[i, 2]], out[nodes[i, 3]])


@loop
def frontier(nodes: ndarray, moving: int, stages: ndarray, needed: ndarray) -> None:
    """Mark what the `needed` nodes need, back to the first nodes that depend on the weights alone.

    Those get the stage 1. A constant gets 0, and what depends on the first `moving` variables gets 2.
    """
    for i in range(len(stages)):
        stages[i] = 1 + (nodes[i, 2] < moving) if nodes[i, 0] == op.VARIABLE else 0
        for side in range(1, 1 + _operands(nodes[i, 0])):
            stages[i] = max(stages[i], stages[nodes[i, side]])
    for i in range(len(stages) - 1, -1, -1):
        for side in range(1, 1 + (_operands(nodes[i, 0]) if needed[i] and stages[i] != 1 else 0)):
            needed[nodes[i, side]] = True


@loop
def jacobian(graph: Nodes, outputs: ndarray, inputs: ndarray, out: ndarray) -> None:
    """Fill out (outputs, inputs) by one reverse sweep for each output."""
    nodes, count = graph[0], graph[3][0]
    moves, adjoint = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        moves[i] = 0
    for i in inputs:
        moves[i] = 1
    for i in range(count):
        for side in range(1, 1 + _operands(nodes[i, 0])):
            moves[i] |= moves[nodes[i, side]]
    for k in range(len(outputs)):
        for i in range(count):
            adjoint[i] = ONE if i == outputs[k] else ZERO
        for i in range(outputs[k], -1, -1):
            for side in range(1, 1 + (_operands(nodes[i, 0]) if adjoint[i] != ZERO else 0)):
                source = nodes[i, side]
                if moves[source]:
                    adjoint[source] = _plus(graph, adjoint[source], _pull(graph, i, side, adjoint[i]))
        for j in range(len(inputs)):
            out[k, j] = adjoint[inputs[j]]
