"""A model as C99 that needs only libm."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from torchph.compiled import Lowered
from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
from torchph.export.c_header import declarations, description, template
from torchph.export.evaluation import as_single, require_single
from torchph.export.fixed_step import RODAS, FixedStep, Method, fixed_step
from torchph.export.lowering import FUNCTIONS, lowered, translate
from torchph.model import PortHamiltonian
from torchph.model.typical import Typical, typical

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
# The integer with a number's bits, the mask of its exponent, and two bounds on what rounding leaves of it.
_DOUBLE = ("uint64_t", "0x7ff0000000000000u", "1e-14", "1e-300")
_SINGLE = ("uint32_t", "0x7f800000u", "1e-7", "1e-30")
_TO_SINGLE = re.compile(
    r"(?P<comment>/\*.*?\*/)|(?P<type>\bdouble\b)|(?P<number>(?<![\w.])\d+(\.\d*(e[-+]?\d+)?|e[-+]?\d+))"
    rf"|\b({'|'.join(FUNCTIONS.values())}|pow|fabs|fmax|fmin|floor)(?=\()",
    re.DOTALL,
)


def c_files(
    model: PortHamiltonian, name: str = "model", *, dt: float | None = None, single: bool = False
) -> dict[str, str]:
    """Return the texts of NAME.h and NAME.c by their file names. `name`, an identifier, is the prefix.

    With `dt` the step has that length and a fixed cost. With `single` all numbers are floats.
    """
    source, points, cased = lowered(model), typical(model), {"model": name, "MODEL": name.upper()}
    if single:
        require_single(model, source)
    step = None if dt is None else fixed_step(model, source, dt, single=single)

    def finished(text: str) -> str:
        text = _TO_SINGLE.sub(_in_floats, text) if single else text
        return re.sub(r"\bmodel(?=_|\.h)|\bMODEL(?=_)", lambda old: cased[old[0]], text)

    # The user's names go in last, so that they are not renamed.
    return {
        f"{name}.h": description(model, points, step, single, finished)
        + finished(declarations(model, step, single)),
        f"{name}.c": finished("\n".join(_source(source, points, step, single))),
    }


def table(name: str, values: ArrayLike, *sizes: str) -> str:
    """Return a constant array. An empty row gets a zero, since C has no empty arrays."""
    array = np.asarray(values)
    spell = _literal if array.dtype.kind == "f" else str

    def braced(part: np.ndarray) -> str:
        return "{" + (", ".join(map(braced if part.ndim > 1 else spell, part)) or "0") + "}"

    kind, shape = "double" if array.dtype.kind == "f" else "int", "".join(f"[{size}]" for size in sizes)
    return f"static const {kind} {name}{shape} = {braced(array)};"


def _literal(value: float) -> str:
    # Under -ffast-math there is no infinity, and as a bound the largest number does as well.
    text = "NAN" if math.isnan(value) else repr(float(np.nan_to_num(value)))
    return f"({text})" if text.startswith("-") else text


def _in_floats(found: re.Match[str]) -> str:
    if found["number"]:
        return f"{as_single(float(found[0]))!s}f"
    return found["comment"] or ("float" if found["type"] else f"{found[0]}f")


def _source(model: Lowered, points: Typical, step: FixedStep | None, single: bool) -> Iterator[str]:
    yield '/* Exported by torchph. model.h says how to use it. */\n#include "model.h"\n'
    yield "#include <math.h>\n#include <stdint.h>\n"
    x, both = {"x": model.x}, {"x": model.x, "u": model.u}
    yield from _function("model_dx", both, {"dx": model.dx})
    yield from _function("model_reading", both, {"z": model.z})
    yield from _function("model_output", x, {"y": model.y})
    yield from _function("model_energy", x, {"H": model.H})
    yield from _function(
        "model_jacobian", both, {"A": model.dx.jacobian(model.x), "B": model.dx.jacobian(model.u)}
    )
    word, exponent, rounding, tiny = _SINGLE if single else _DOUBLE
    yield f"typedef {word} word;\n#define EXPONENT {exponent}\n"
    yield "/* An array cannot be empty, so those for the inputs have ROOM entries. */"
    yield "enum { N = MODEL_N_STATES, M = MODEL_N_INPUTS, ROOM = M ? M : 1 };"
    yield "#define FIELD model_dx\n#define SLOPES model_jacobian\n"
    yield "/* The mean and the spread of each state in the data, or zeros where those are not known. */"
    yield table("centre", np.nan_to_num(points.x.mean(0)), "N")
    if step is None:
        yield table("spread", np.nan_to_num(points.x.std(0)), "N")
        yield f"#define ROUNDING {rounding}\n#define TINY {tiny}\n"
        yield from (*_method(RODAS), template("step.c"), template("adaptive.c"))
        return
    signals = model.graph.join([model.x, model.y + model.output_offset, model.z])
    yield f"\nenum {{ SIGNALS = {len(signals)} }};"
    yield from _function("measure", both, {"signals": signals})
    yield from (*_timetable(step), *_method(step.method), template("step.c"), template("fixed.c"))


def _method(method: Method) -> Iterator[str]:
    yield f"/* {method.title}. */"
    yield f"enum {{ STAGES = {len(method.node)} }};\n#define IMPLICIT {int(method.diagonal > 0)}"
    if method.diagonal:
        yield f"static const double diagonal = {method.diagonal};"
    for name in ("node", "reach", "weight", *(("carry", "lead") if method.diagonal else ())):
        values = getattr(method, name).astype(float)
        yield table(name, values, *("STAGES", "STAGES - 1")[: values.ndim])
    yield ""


def _timetable(step: FixedStep) -> Iterator[str]:
    shares, parts, ages, phases = map(np.array, zip(*step.stretches, strict=True))
    yield "/* A step has stretches in which no new command arrives, each in parts of equal length. In each,"
    yield " * an input has the command of `age` steps ago, from the share `phase` of that step on. */"
    yield f"enum {{ STRETCHES = {len(parts)}, KEPT = {step.oldest.max(initial=0) + 1} }};"
    yield table("parts", parts, "STRETCHES")
    yield table("length", step.dt * shares / parts, "STRETCHES")
    yield table("age", ages, "STRETCHES", "ROOM")
    yield table("phase", phases, "STRETCHES", "ROOM") + "\n"


def _function(name: str, inputs: Mapping[str, Symbols], outputs: Mapping[str, Symbols]) -> Iterator[str]:
    """Yield straight-line code. It reads all its arguments before it writes any result."""
    body, numbers = [], count()

    def assigned(value: str) -> str:
        body.append(f"    const double t{(number := next(numbers))} = {value};")
        return f"t{number}"

    def rule(layout: str) -> Callable[..., str]:
        return lambda *operands: assigned(layout.format(*operands))

    rules = {operation: rule(layout) for operation, layout in _OPERATIONS.items()} | {op.CONSTANT: _literal}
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
