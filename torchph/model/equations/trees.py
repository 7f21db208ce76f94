"""A formula as a tree, and its value in any arithmetic."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

from torchph.model.operations import Operations


class Tree:
    """An operation on other trees, or a leaf, whose `operation` is "number" or "name".

    Attributes:
        text: The piece of the formula that it was read from.
        names: The states, inputs and constants in it.
        depth, size: Its levels and nodes, with all definitions written out.
        shared: Whether it is a definition, which may stand in many places.
    """

    def __init__(self, operation: str, operands: Sequence["Tree"], text: str, value: Any = None) -> None:
        self.operation, self.operands, self.text, self.value = operation, tuple(operands), text, value
        self.shared = False
        own = frozenset([value] if operation == "name" else [])
        self.names: frozenset[str] = own.union(*(operand.names for operand in operands))
        self.depth: int = 1 + max((operand.depth for operand in operands), default=0)
        self.size: int = 1 + sum(operand.size for operand in operands)

    @property
    def is_zero(self) -> bool:
        return self.operation == "number" and self.value == 0

    def walk(self) -> Iterator["Tree"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def divisors(self) -> Iterator["Tree"]:
        """Yield all that the formula divides by, or raises to a power that may be negative."""
        for tree in self.walk():
            if tree.operation == "/":
                yield tree.operands[1]
            elif tree.operation == "**" and (tree.operands[1].names or tree.operands[1].value < 0):
                yield tree.operands[0]

    def __deepcopy__(self, memo: Any) -> "Tree":
        return self

    def __repr__(self) -> str:
        return f"Tree({self.text!r})"


class Evaluation:
    """Gives trees their values. A definition is worked out once, and a number stays a plain float.

    Args:
        values: Those of the names.
        do: Their arithmetic.
        tiny: With 0, a formula is NaN or infinite outside its domain. Otherwise it is finite everywhere:
            roots, logarithms and powers other than whole numbers act on the absolute value, and a divisor
            of zero counts as `tiny`. So k/sqrt(h) times the effort h is an orifice in both directions.
    """

    def __init__(self, values: Mapping[str, Any], do: Operations, tiny: float = 0.0) -> None:
        self._values, self._do, self._tiny = values, do, tiny
        self._done: dict[Tree, Any] = {}

    def __call__(self, tree: Tree) -> Any:
        if not tree.operands:
            return self._values[tree.value] if tree.operation == "name" else tree.value
        if tree in self._done:
            return self._done[tree]
        value = self._apply(tree.operation, *[self(operand) for operand in tree.operands])
        if tree.shared:
            self._done[tree] = value
        return value

    def _apply(self, operation: str, a: Any, *rest: Any) -> Any:
        do = self._do
        match operation, rest:
            case "+", (b,):
                return a + b
            case "-", (b,):
                return a - b
            case "-", ():
                return -a
            case "*", (b,):
                return a * b
            case "/", (b,):
                return a / self._divisor(b)
            case "**", (float(b),) if b % 1 == 0:
                return a**b if b >= 0 else 1 / self._divisor(a**-b)
            case "**", (float(b),):
                return self._size(a) ** b
            case "**", (b,):
                return do["exp"](b * do["log"](self._size(a + 0 * b)))
            case "sqrt", ():
                return self._size(a) ** 0.5
            case "hypot", (b,):
                return self._size(a * a + b * b) ** 0.5
            case "log", ():
                return do["log"](self._size(a))
            case "max", _:
                return reduce(do["maximum"], sorted((a, *rest), key=_is_number))
            case "min", _:
                return -self._apply("max", -a, *(-b for b in rest))
        return do[operation](a)

    def _size(self, a: Any) -> Any:
        return self._do["maximum"](self._do["abs"](a), self._tiny**2) if self._tiny else a

    def _divisor(self, b: Any) -> Any:
        return (
            self._do["select"](self._do["abs"](b), b, self._tiny) if self._tiny and not _is_number(b) else b
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, float)
