"""A lowered model in SymPy, with every digit."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy

from torchph.compiled import Lowered
from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
from torchph.export.lowering import FUNCTIONS, OPERATORS, Level, translate


class Symbolic:
    """Translates symbols of the model's graph. Each of the `levels` gives way to its argument."""

    def __init__(self, model: Lowered, names: Sequence[str], levels: dict[int, Level]) -> None:
        self.variables = [sympy.Symbol(name) for name in names]
        nodes = model.graph.join([model.x, model.u]).nodes.tolist()
        self._known = dict(zip(nodes, self.variables, strict=True))
        bounds = []
        for node, (signal, low, high) in levels.items():
            value = self._known[node] = self(signal)
            bounds += [sympy.Ge(value, _number(low))] if low > -math.inf else []
            bounds += [sympy.Le(value, _number(high))] if high < math.inf else []
        self._bounds = bounds

    def __call__(self, symbols: Symbols) -> Any:
        """Return an expression for one symbol, and otherwise a matrix. A vector is a column."""
        entries = [_expression(entry) for entry in translate(symbols, _RULES, self._known)]
        if not symbols.shape:
            return entries[0]
        return sympy.ImmutableMatrix(*(*symbols.shape, 1)[:2], entries)

    def domain(self) -> Any:
        return sympy.And(*self._bounds)


class _Sum:
    """An addition that is put off. SymPy sorts its terms at each one, which is slow for a long chain."""

    def __init__(self, *terms: Any) -> None:
        self.terms, self.value = terms, None


def _expression(value: Any) -> Any:
    if not isinstance(value, _Sum):
        return value
    if value.value is None:
        terms, waiting = [], list(value.terms)
        while waiting:
            if isinstance(term := waiting.pop(), _Sum) and term.value is None:
                waiting += term.terms
            else:
                terms.append(_expression(term))
        value.value = sympy.Add(*terms)
    return value.value


def _number(value: float) -> Any:
    # With 17 digits, the code that lambdify prints gets the very same double back.
    return sympy.Integer(value) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value, 17)


def _function(name: str, argument: Any) -> Any:
    # Searching a long argument for identities takes most of the time, and finds none.
    return getattr(sympy, name)(argument, evaluate=name == "sqrt" or argument.is_Number)


def _select(test: Any, a: Any, b: Any) -> Any:
    if a == b:
        return a
    if test.is_Number:
        return a if test > 0 else b
    return sympy.Piecewise((a, sympy.Gt(test, 0, evaluate=False)), (b, True), evaluate=False)


def _on_expressions(rule: Any) -> Callable[..., Any]:
    return lambda *operands: rule(*map(_expression, operands))


_RULES: dict[int, Callable[..., Any]] = {
    operation: _on_expressions(rule)
    for operation, rule in {
        **{operation: partial(_function, name) for operation, name in FUNCTIONS.items()},
        **OPERATORS,
        op.MAXIMUM: partial(sympy.Max, evaluate=False),
        op.LEVEL: lambda a, low, high: sympy.Min(sympy.Max(a, low, evaluate=False), high, evaluate=False),
        op.SELECT: _select,
    }.items()
} | {op.CONSTANT: _number, op.ADD: _Sum}
