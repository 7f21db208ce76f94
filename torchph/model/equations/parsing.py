"""Reading a formula. Python's parser gives its structure, and nothing in it is ever run."""

import ast
import difflib
import math
import re
from collections.abc import Iterable, Sequence
from typing import NoReturn

import torch

from torchph.model.equations.trees import Evaluation, Tree
from torchph.model.operations import ELEMENTARY, TORCH

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# The fewest and the most arguments of each function.
FUNCTIONS = dict.fromkeys((*ELEMENTARY, "sqrt"), (1, 1)) | {"hypot": (2, 2), "min": (2, 9), "max": (2, 9)}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_LONGEST, _DEEPEST, _LARGEST = 4000, 100, 20_000
# The characters shown to either side of a fault.
_SHOWN = 50


class Scope:
    """The names that formulas may use. A definition, (name, formula), may use those before it."""

    def __init__(self, names: Iterable[str], definitions: Iterable[Sequence[str]] = ()) -> None:
        self.trees = {"pi": Tree("number", (), "pi", math.pi)}
        self.trees |= {name: Tree("name", (), name, name) for name in names}
        for name, text in definitions:
            self.trees[name] = self.parse(text, f"definitions[{name!r}]")
            self.trees[name].shared = True

    def parse(self, text: str, label: str) -> Tree:
        """Return the formula's tree, or raise a ValueError that names the `label` and points at the fault."""
        if len(text) > _LONGEST:
            raise ValueError(f"{label} has {len(text):,} characters, and the limit is {_LONGEST:,}.")
        return _Reader(" ".join(text.split()), label, self).read()


def point_at(text: str, start: int, stop: int, problem: str) -> ValueError:
    """Return the error for a problem with the characters from `start` to `stop` of a formula."""
    first = max(start - _SHOWN, 0)
    shown = text[first : start + _SHOWN]
    marks = "^" * max(min(stop, start + _SHOWN) - start, 1)
    return ValueError(f"{problem}\n    {shown}\n    {' ' * (start - first)}{marks}")


class _Reader:
    def __init__(self, text: str, label: str, scope: Scope) -> None:
        self.text, self.label, self.scope = text, label, scope
        # Names are blanked out, so that `lambda` is one like any other, and no letter is normalised.
        blanked = NAME.sub(lambda name: "x" * len(name[0]), text)
        self.source = blanked.replace("^", "**")
        # Where each character of the source, and its end, stands in the text.
        self.places = [i for i, letter in enumerate(blanked + " ") for _ in range(1 + (letter == "^"))]

    def read(self) -> Tree:
        if not self.text:
            raise ValueError(f"{self.label} is empty. Give a formula or a number.")
        if stray := re.search(r"[^-+*/(),. 0-9A-Za-z]", self.source):
            self._fail(*stray.span(), "a formula holds only names, numbers, + - * / ** and round brackets.")
        if joined := re.search(r"\d(?![eE][-+]?\d)[A-Za-z]|[\w)] \w|\)\w", self.source):
            self._fail(joined.end() - 1, joined.end(), "an operator is missing. Write a product with *.")
        try:
            return self._tree(ast.parse(self.source, mode="eval").body, 1)
        except SyntaxError as error:
            at = min((error.offset or len(self.source) + 1) - 1, len(self.source))
            self._fail(at, at + 1, f"{error.msg.split('. ')[0]}.")
        except (RecursionError, MemoryError):
            self._fail(0, 1, f"the formula has over {_DEEPEST} levels, which is the limit.")

    def _tree(self, node: ast.expr, level: int) -> Tree:
        text = self._text(node)
        if level > _DEEPEST:
            raise RecursionError
        match node:
            case ast.Name():
                return self._named(node)
            case ast.Constant(value=int() | float()):
                return self._number(node, float(text))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._tree(node.operand, level + 1)
            case ast.UnaryOp(op=ast.USub()):
                operation, operands = "-", [node.operand]
            case ast.BinOp() if type(node.op) in _OPERATORS:
                operation, operands = _OPERATORS[type(node.op)], [node.left, node.right]
            case ast.Call(keywords=[]):
                operation, operands = self._function(node), node.args
            case _:
                self._fail_at(node, "this is not arithmetic on numbers and names.")
        tree = Tree(operation, [self._tree(operand, level + 1) for operand in operands], text)
        if tree.depth > _DEEPEST or tree.size > _LARGEST:
            self._fail_at(node, f"written out, this has over {_DEEPEST} levels or {_LARGEST:,} operations.")
        if operation == "/" and tree.operands[1].is_zero:
            self._fail_at(node, "this divides by zero.")
        return tree if tree.names else self._number(node, _folded(tree))

    def _named(self, node: ast.Name) -> Tree:
        name, known = self._text(node), self.scope.trees
        if name not in known:
            advice = _nearest(name, known) or "Give its first guess in constants."
            advice = f"Write {name}(...)." if name in FUNCTIONS else advice
            self._fail_at(node, f"{name!r} is no state, input, constant or earlier definition. {advice}")
        return known[name]

    def _number(self, node: ast.expr, value: float) -> Tree:
        if not math.isfinite(value):
            self._fail_at(node, "this is not a finite number.")
        return Tree("number", (), self._text(node), value)

    def _function(self, node: ast.Call) -> str:
        name = self._text(node.func)
        if name not in FUNCTIONS:
            advice = f"The functions are {', '.join(sorted(FUNCTIONS))}. Write a product with *."
            self._fail_at(node.func, f"{name!r} is not a function. {advice}")
        least, most = FUNCTIONS[name]
        if not least <= len(node.args) <= most:
            wanted = (
                f"{least} to {most} arguments"
                if most > least
                else "two arguments"
                if most > 1
                else "one argument"
            )
            self._fail_at(node, f"{name} takes {wanted}, not {len(node.args)}.")
        return name

    def _text(self, node: ast.expr) -> str:
        return self.text[self.places[node.col_offset] : self.places[node.end_col_offset or 0]]

    def _fail_at(self, node: ast.expr, problem: str) -> NoReturn:
        self._fail(node.col_offset, node.end_col_offset or 0, problem)

    def _fail(self, start: int, stop: int, problem: str) -> NoReturn:
        start, stop = (self.places[min(at, len(self.source))] for at in (start, stop))
        raise point_at(self.text, start, stop, f"In {self.label}, {problem}") from None


def _folded(tree: Tree) -> float:
    """Return the value of an operation on numbers. Unlike Python's floats, torch's do not raise."""
    first, *rest = tree.operands
    on_name = Tree(tree.operation, [Tree("name", (), "", "first"), *rest], tree.text)
    return float(Evaluation({"first": torch.tensor(first.value, dtype=torch.float64)}, TORCH)(on_name))


def _nearest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, known, 1, 0.7)
    return f"Did you mean {close[0]!r}?" if close else ""
