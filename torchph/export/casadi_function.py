"""A model as a CasADi function."""

import operator
from typing import Any

from torchph.compiled.loops import operations as op
from torchph.export.lowering import FUNCTIONS, lowered, translate
from torchph.model import PortHamiltonian


def to_casadi(model: PortHamiltonian) -> Any:
    """Return a `casadi.Function` from x and u to dx, y and z, which equals the model everywhere.

    It is made of SX operations, so CasADi can differentiate it. As in `model(x, u)`, u is the command as it
    arrives, after `model.delay`, and y includes `model.output_offset`, as in a log. z is empty if there are
    no sensors. It needs the package casadi.

    Raises:
        ValueError: A part is your own module or function. The message names it.
    """
    try:
        import casadi
    except ImportError:
        raise ImportError("to_casadi needs CasADi. Install it with: pip install casadi") from None

    rules = {
        **{operation: getattr(casadi, name) for operation, name in FUNCTIONS.items()},
        op.CONSTANT: casadi.SX,
        op.ADD: operator.add,
        op.MULTIPLY: operator.mul,
        op.DIVIDE: operator.truediv,
        op.POWER: operator.pow,
        op.FUSED: lambda a, b, c: a * b + c,
        # fmax and fmin would turn NaN into a number, and halve the slope at a tie.
        op.MAXIMUM: lambda a, b: casadi.if_else(a < b, b, a),
        op.LEVEL: lambda a, low, high: casadi.if_else(a < low, low, casadi.if_else(a > high, high, a)),
        op.SELECT: lambda a, b, c: casadi.if_else(a > 0, b, c),
    }
    source = lowered(model)
    x, u = casadi.SX.sym("x", model.n_states), casadi.SX.sym("u", model.n_inputs)
    nodes = source.graph.join([source.x, source.u]).nodes.tolist()
    known = dict(zip(nodes, [*x.elements(), *u.elements()], strict=True))
    outputs = [
        casadi.vertcat(casadi.SX(0, 1), *translate(symbols, rules, known))
        for symbols in (source.dx, source.y + source.output_offset, source.z)
    ]
    return casadi.Function("model", [x, u], outputs, ["x", "u"], ["dx", "y", "z"])
