"""Laying a graph out as a table.

A node's stage says how often it changes: 0 with the weights alone, 1 with the commands, and 2 with the
states. A row of `plan` is a node's three operands, its stage, and how many rows read it.
"""

import numpy as np
from numpy import ndarray

from torchph.compiled.loops import operations as op
from torchph.compiled.loops.graphs import MINUS_ONE, ONE, ZERO, Nodes
from torchph.compiled.loops.jit import inner, loop

STAGE, USES = 3, 4
# The uses of a node that keeps its register.
_FOREVER = 2**40
# How many terms of a sum another may pass.
_FARTHEST = 32


@inner
def _rank(plan: ndarray, ranks: ndarray, i: int) -> None:
    plan[i, STAGE] = max(plan[plan[i, 0], STAGE], plan[plan[i, 1], STAGE], plan[plan[i, 2], STAGE])
    ranks[i] = 1 + max(ranks[plan[i, 0]], ranks[plan[i, 1]], ranks[plan[i, 2]])


@inner
def _is_link(nodes: ndarray, plan: ndarray, i: int) -> bool:
    """Return whether the node is a·b + c, and only a part of a longer sum."""
    return plan[i, USES] == 1 and (nodes[i, 0] == op.ADD or nodes[i, 0] == op.MULTIPLY)


@inner
def _fuse(nodes: ndarray, plan: ndarray, ranks: ndarray, i: int) -> None:
    """Write a sum as a·b + c, with the rest of a longer sum in c."""
    a, c = plan[i, 0], plan[i, 1]
    for _ in range(2):
        a, c = c, a
        # A product of weights alone is better taken once.
        if nodes[a, 0] == op.MULTIPLY and plan[a, USES] == 1 and min(plan[i, STAGE], 1) <= plan[a, STAGE]:
            plan[i, 0], plan[i, 1], plan[i, 2], plan[a, USES], ranks[a] = plan[a, 0], plan[a, 1], c, 0, -1
            return
    if _is_link(nodes, plan, a):
        a, c = c, a
    plan[i, 0], plan[i, 1], plan[i, 2] = a, ONE, c


@inner
def _sink(nodes: ndarray, plan: ndarray, ranks: ndarray, i: int, path: ndarray) -> None:
    """Move a sum's last term down its chain, past those that are ready later. The sum is then done sooner."""
    ready, passed = max(ranks[plan[i, 0]], ranks[plan[i, 1]]), 0
    while passed < len(path) and _is_link(nodes, plan, plan[i, 2]):
        below = plan[i, 2]
        if max(ranks[plan[below, 0]], ranks[plan[below, 1]]) <= ready:
            break
        for side in range(2):
            plan[i, side], plan[below, side] = plan[below, side], plan[i, side]
        path[passed], passed, i = below, passed + 1, below
    for k in range(passed - 1, -1, -1):
        _rank(plan, ranks, path[k])


@loop
def prune(
    graph: Nodes, outputs: ndarray, states: int, moving: int, reorder: bool, plan: ndarray, ranks: ndarray
) -> None:
    """Fill `plan`, with products fused into their sums, and replace the outputs by the nodes that hold them.

    `ranks` orders the nodes by stage, then by their longest chain of operands. It is −1 for one not needed.
    With `reorder`, sums are rearranged, and only the ranks then put every operand before its use.
    """
    nodes, count = graph[0], graph[3][0]
    plain, path = np.empty(count, np.int64), np.empty(_FARTHEST * reorder, np.int64)
    for i in range(count):
        operation = nodes[i, 0]
        plain[i] = plain[nodes[i, 1]] if operation == op.SLOPED or operation == op.TAGGED else i
        if operation == op.VARIABLE:
            plan[i, STAGE] = 2 if nodes[i, 2] < states else 1 if nodes[i, 2] < moving else 0
        for side in range(3 if operation < op.SLOPED else 0):
            plan[i, side] = plain[nodes[i, side + 1]]
            plan[i, STAGE] = max(plan[i, STAGE], plan[plan[i, side], STAGE])
    plan[ZERO, USES] = plan[ONE, USES] = plan[MINUS_ONE, USES] = _FOREVER
    for k in range(len(outputs)):
        outputs[k] = plain[outputs[k]]
        plan[outputs[k], USES] = _FOREVER
    for i in range(count - 1, -1, -1):
        for side in range(3 if plan[i, USES] and nodes[i, 0] < op.SLOPED else 0):
            plan[plan[i, side], USES] += 1
    for i in range(count):
        ranks[i] = plan[i, STAGE] * count if plan[i, USES] else -1
        if plan[i, USES] and nodes[i, 0] < op.SLOPED:
            if nodes[i, 0] == op.ADD:
                _fuse(nodes, plan, ranks, i)
                _sink(nodes, plan, ranks, i, path)
            _rank(plan, ranks, i)


@loop
def allocate(
    graph: Nodes, plan: ndarray, order: ndarray, used: int, code: ndarray, r: ndarray, outputs: ndarray
) -> tuple:
    """Write the code for the nodes in `order`, and the first registers r, of which variables take `used`.

    The outputs are replaced by their registers. Return the rows up to the end of each stage, and the number
    of registers.
    """
    nodes, values = graph[0], graph[1]
    register, free = np.empty(len(plan), np.int64), np.empty(len(plan), np.int64)
    written, spare, once, steady = 0, 0, 0, 0
    for i in order:
        operation, stage = nodes[i, 0], plan[i, STAGE]
        if stage < 2 or operation == op.VARIABLE:
            plan[i, USES] = _FOREVER
        if operation == op.VARIABLE:
            register[i] = nodes[i, 2]
            continue
        if spare:
            spare -= 1
            register[i] = free[spare]
        else:
            register[i], r[used] = used, values[i]
            used += 1
        if operation != op.CONSTANT:
            code[written, 0] = op.FUSED if operation >= op.ADD else operation
            code[written, 1] = register[i]
            for side in range(3):
                source = plan[i, side]
                code[written, 2 + side] = register[source]
                plan[source, USES] -= 1
                if not plan[source, USES]:
                    free[spare] = register[source]
                    spare += 1
            written, once, steady = written + 1, once + (stage < 1), steady + (stage < 2)
    for k in range(len(outputs)):
        outputs[k] = register[outputs[k]]
    return once, steady, written, used
