"""The graph that every export is read from, and the walk that translates it."""

import operator
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchph.compiled import Lowered, NotBuiltIn
from torchph.compiled.graph import Graph, Symbols
from torchph.compiled.loops import operations as op
from torchph.model import PortHamiltonian
from torchph.model.typical import Typical

# The functions of one argument, under the names that C, SymPy and CasADi share.
_NAMES = "sqrt", "exp", "log", "sin", "cos", "tanh", "atan", "erf"
FUNCTIONS = {getattr(op, name.upper()): name for name in _NAMES}
# How many of a node's three operands it reads. A rule gets only those.
ARITY = {
    **dict.fromkeys([op.CONSTANT, op.VARIABLE], 0),
    **dict.fromkeys([*FUNCTIONS, op.SLOPED, op.TAGGED], 1),
    **dict.fromkeys([op.ADD, op.MULTIPLY, op.DIVIDE, op.POWER, op.MAXIMUM], 2),
    **dict.fromkeys([op.FUSED, op.LEVEL, op.SELECT], 3),
}
# The rules of any algebra that has Python's operators.
OPERATORS: dict[int, Callable[..., Any]] = {
    op.ADD: operator.add,
    op.MULTIPLY: operator.mul,
    op.DIVIDE: operator.truediv,
    op.POWER: operator.pow,
    op.FUSED: lambda a, b, c: a * b + c,
}


class Level(NamedTuple):
    """A signal that a basis follows between these bounds, and beyond which it levels off."""

    signal: Symbols
    low: float
    high: float


def lowered(model: PortHamiltonian, forms: Mapping[type, Any] | None = None) -> Lowered:
    """Return the model in symbols, or raise a `ValueError` that names the part that has no such form."""
    if not isinstance(model, PortHamiltonian):
        raise TypeError(f"Only a PortHamiltonian can be exported, not a {type(model).__name__}.")
    for name, tensor in model.named_parameters():
        if not tensor.isfinite().all():
            raise ValueError(f"The model cannot be exported: {name} holds NaN or an infinite value.")
    try:
        return Lowered(model, forms=forms)
    except NotBuiltIn as error:
        raise ValueError(f"The model cannot be exported: {error}.") from None


def loss(model: Lowered) -> Symbols:
    """Return the power that is lost."""
    effort = model.H.jacobian(model.x)
    return effort @ (model.R @ effort)


def needed(graph: Graph, outputs: ndarray, known: Container[int] = ()) -> dict[int, tuple[int, ...]]:
    """Return (operation, *operands) of each node that the outputs need, operands first.

    The `known` nodes, and whatever only they need, are left out.
    """
    nodes, rows, waiting = graph.arrays[0], {}, outputs.ravel().tolist()
    while waiting:
        if (node := waiting.pop()) not in rows and node not in known:
            operation, *operands = nodes[node].tolist()
            rows[node] = (operation, *operands[: ARITY[operation]])
            waiting += rows[node][1:]
    return dict(sorted(rows.items()))


def translate(symbols: Symbols, rules: Mapping[int, Callable[..., Any]], known: dict[int, Any]) -> list[Any]:
    """Return the flattened symbols in another algebra, which has a rule for each operation.

    `known` holds the variables by their nodes, and gains every node that is translated.
    """
    values = symbols.graph.arrays[1]
    for node, (operation, *operands) in needed(symbols.graph, symbols.nodes, known).items():
        if operation == op.CONSTANT:
            known[node] = rules[operation](float(values[node]))
        elif operation in (op.SLOPED, op.TAGGED):
            known[node] = known[operands[0]]
        else:
            known[node] = rules[operation](*(known[operand] for operand in operands))
    return [known[node] for node in symbols.nodes.ravel().tolist()]


def at_points(model: Lowered, symbols: Symbols, points: Typical) -> ndarray:
    """Return the symbols' values, shaped (N, *symbols.shape). They are NaN where they need the unknown."""
    values = model.tape(symbols).bind()(np.hstack([points.x, points.u]))
    return values.reshape(len(values), *symbols.shape)


def idle_levels(model: Lowered, points: Typical, skipped: Container[int] = ()) -> dict[int, Level]:
    """Return, by their nodes, the LEVEL operations that clip none of the points."""
    graph, parts = model.graph, (model.H, model.J, model.R, model.G, model.v, model.z)
    outputs = graph.join([part.reshape(-1) for part in parts]).nodes
    rows = {node: row[1:] for node, row in needed(graph, outputs, skipped).items() if row[0] == op.LEVEL}
    if not rows:
        return {}
    value, low, high = at_points(model, Symbols(graph, np.array(list(rows.values()))), points).T
    idle = ~((value < low) | (value > high)).any(1)
    return {
        node: Level(Symbols(graph, np.array(row[0])), float(low[k, 0]), float(high[k, 0]))
        for k, (node, row) in enumerate(rows.items())
        if idle[k]
    }


def signal_names(model: PortHamiltonian) -> list[str]:
    """Return the names of the states and then of the inputs, made distinct."""
    names = list(model.names.states)
    for name in model.names.inputs:
        while name in names:
            name += " (input)"
        names.append(name)
    return names
