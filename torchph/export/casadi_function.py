"""A model as a CasADi function."""

from collections.abc import Callable
from itertools import islice
from typing import Any

from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
from torchph.export.fixed_step import FixedStep, Stretch, advanced, fixed_step
from torchph.export.lowering import FUNCTIONS, OPERATORS, lowered, translate
from torchph.model import PortHamiltonian


def to_casadi(model: PortHamiltonian, *, dt: float | None = None) -> Any:
    """Return a `casadi.Function` from x and u to dx, y and z, which equals the model everywhere.

    It is made of SX operations, so CasADi can differentiate it. As in `model(x, u)`, u is the command as it
    arrives, after `model.delay`. y includes `model.output_offset`, as in a log, and z is empty if there are
    no sensors. It needs the package casadi.

    Args:
        model: The model.
        dt: Return one step of this length instead: from x and u to `next`, y and z. u is then the command as
            it is sent, and is held for the step. After the model's states, x has the commands that are still
            under way: ceil(delay / dt) for each input in turn, newest first. y and z are those at x.

    Raises:
        ValueError: A part cannot be traced, or dt is too coarse. The message names the part, or a dt that
            would do.
    """
    try:
        import casadi
    except ImportError:
        raise ImportError("to_casadi needs CasADi. Install it with: pip install casadi") from None

    rules = {
        **{operation: getattr(casadi, name) for operation, name in FUNCTIONS.items()},
        op.CONSTANT: casadi.SX,
        **OPERATORS,
        # fmax and fmin would turn NaN into a number, and halve the slope at a tie.
        op.MAXIMUM: lambda a, b: casadi.if_else(a < b, b, a),
        op.LEVEL: lambda a, low, high: casadi.if_else(a < low, low, casadi.if_else(a > high, high, a)),
        op.SELECT: lambda a, b, c: casadi.if_else(a > 0, b, c),
    }
    source = lowered(model)
    x, u = casadi.SX.sym("x", model.n_states), casadi.SX.sym("u", model.n_inputs)
    nodes = source.graph.join([source.x, source.u]).nodes.tolist()
    known = dict(zip(nodes, [*x.elements(), *u.elements()], strict=True))

    def matrix(symbols: Symbols) -> Any:
        entries = casadi.vertcat(casadi.SX(0, 1), *translate(symbols.T, rules, known))
        return casadi.sparsify(casadi.reshape(entries, *symbols.shape)) if len(symbols.shape) > 1 else entries

    outputs = [matrix(symbols) for symbols in (source.dx, source.y + source.output_offset, source.z)]
    function = casadi.Function("model", [x, u], outputs, ["x", "u"], ["dx", "y", "z"])
    if dt is None:
        return function
    slopes = casadi.Function("slopes", [x, u], [matrix(source.dx.jacobian(source.x))])
    return _stepping(casadi, function, slopes, fixed_step(model, source, dt))


def _stepping(casadi: Any, function: Any, slopes: Any, step: FixedStep) -> Any:
    n, oldest = function.numel_in(0), step.oldest.tolist()
    whole, u = casadi.SX.sym("x", n + sum(oldest)), casadi.SX.sym("u", len(oldest))
    past = iter(whole.elements()[n:])
    # Each input's commands by their age, in steps.
    sent = [[now, *islice(past, count)] for now, count in zip(u.elements(), oldest, strict=True)]

    def arriving(stretch: Stretch) -> Any:
        return casadi.vertcat(
            casadi.SX(0, 1), *(own[age] for own, age in zip(sent, stretch.age, strict=True))
        )

    def linearised(x: Any, u: Any, rate: float, c: float) -> tuple[Callable, float]:
        inverse = casadi.inv(c * casadi.SX.eye(n) - slopes(x, u))
        return lambda side: inverse @ side, 0.0

    x = whole[:n]
    _, y, z = function(x, arriving(step.stretches[0]))
    for stretch in step.stretches:
        span, command = stretch.share * step.dt, arriving(stretch)
        x = advanced(
            step.method, lambda x, u: function(x, u)[0], linearised, x, command, 0.0, span, stretch.parts
        )
    after = casadi.vertcat(x, *(command for own in sent for command in own[:-1]))
    return casadi.Function("step", [whole, u], [after, y, z], ["x", "u"], ["next", "y", "z"])
