"""Numbers, tables and symbols as C."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from itertools import count
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
from torchph.export.evaluation import as_single
from torchph.export.lowering import FUNCTIONS, translate

_OPERATIONS = {
    **{operation: name + "({0})" for operation, name in FUNCTIONS.items()},
    op.ADD: "{0} + {1}",
    op.MULTIPLY: "{0} * {1}",
    op.DIVIDE: "{0} / {1}",
    op.POWER: "pow({0}, {1})",
    op.FUSED: "{0} * {1} + {2}",
    op.MAXIMUM: "{0} < {1} ? {1} : {0}",
    op.LEVEL: "{0} < {1} ? {1} : {0} > {2} ? {2} : {0}",
    op.SELECT: "{0} > 0 ? {1} : {2}",
    # Inside the region of the data, every basis that levels off asks for tanh(0).
    op.TANH: "{0} == 0 ? 0 : tanh({0})",
}
_TO_SINGLE = re.compile(
    r"(?P<comment>/\*.*?\*/)|(?P<type>\bdouble\b)|(?P<number>(?<![\w.])\d+(\.\d*(e[-+]?\d+)?|e[-+]?\d+))"
    rf"|\b({'|'.join(FUNCTIONS.values())}|pow|fabs|fmax|fmin|floor)(?=\()",
    re.DOTALL,
)


def template(name: str, **values: object) -> str:
    return Template(files(__package__).joinpath("c", name).read_text("ascii")).substitute(values)


def in_floats(code: str) -> str:
    """Return the code with float for double, in its types, its numbers and its calls."""
    return _TO_SINGLE.sub(_in_floats, code)


def table(name: str, values: ArrayLike, *sizes: str) -> str:
    """Return a constant array. An empty row gets a zero, since C has no empty arrays."""
    array = np.asarray(values)
    spell = literal if array.dtype.kind == "f" else str

    def braced(part: np.ndarray) -> str:
        return "{" + (", ".join(map(braced if part.ndim > 1 else spell, part)) or "0") + "}"

    kind, shape = "double" if array.dtype.kind == "f" else "int", "".join(f"[{size}]" for size in sizes)
    return f"static const {kind} {name}{shape} = {braced(array)};"


def literal(value: float) -> str:
    # Under -ffast-math there is no infinity, and as a bound the largest number does as well.
    text = "NAN" if math.isnan(value) else repr(float(np.nan_to_num(value)))
    return f"({text})" if text.startswith("-") else text


def _in_floats(found: re.Match[str]) -> str:
    if found["number"]:
        return f"{as_single(float(found[0]))!s}f"
    return found["comment"] or ("float" if found["type"] else f"{found[0]}f")


def function(name: str, inputs: Mapping[str, Symbols], outputs: Mapping[str, Symbols]) -> Iterator[str]:
    """Yield straight-line code. It reads all its arguments before it writes any result."""
    body, numbers = [], count()

    def assigned(value: str) -> str:
        body.append(f"    const double t{(number := next(numbers))} = {value};")
        return f"t{number}"

    def rule(layout: str) -> Callable[..., str]:
        return lambda *operands: assigned(layout.format(*operands))

    rules = {operation: rule(layout) for operation, layout in _OPERATIONS.items()} | {op.CONSTANT: literal}
    known = {
        node: f"{array}[{i}]" for array, own in inputs.items() for i, node in enumerate(own.nodes.tolist())
    }
    results = {
        f"{array}[{i}]": assigned(value) if "[" in value else value
        for array, own in outputs.items()
        for i, value in enumerate(translate(own, rules, known))
    }
    body += [f"    {place} = {value};" for place, value in results.items()]
    arguments = [*(f"const double *{array}" for array in inputs), *(f"double *{array}" for array in outputs)]
    yield f"{'' if name.startswith('model_') else 'static '}void {name}({', '.join(arguments)})\n{{"
    code = "\n".join(body)
    yield from (
        f"    (void){array};" for array in (*inputs, *outputs) if not re.search(rf"\b{array}\[", code)
    )
    yield from (*body, "}\n")
