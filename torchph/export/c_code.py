"""A model as C99 that needs only libm."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.resources import files
from itertools import count

import numpy as np

from torchph.compiled import Lowered
from torchph.compiled.graph import Symbols
from torchph.compiled.loops import operations as op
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
_HOLDS = {
    "zero": "u stays constant from one row of a log to the next, as in model_step.",
    "linear": "u moves in a straight line from one row of a log to the next, as in model_ramp.",
    "cubic": "u follows a cubic spline through the rows of a log. model_ramp comes nearest to that.",
}


def c_files(model: PortHamiltonian, name: str = "model") -> dict[str, str]:
    """Return the texts of NAME.h and NAME.c by their file names. `name`, an identifier, is the prefix."""
    source, points, cased = lowered(model), typical(model), {"model": name, "MODEL": name.upper()}

    def renamed(text: str) -> str:
        return re.sub(r"\bmodel(?=_|\.h)|\bMODEL(?=_)", lambda old: cased[old[0]], text)

    # The user's names go in last, so that they are not renamed.
    opening = f"/* {_OPENING}\n" + _commented(_signals(model, points, renamed)) + " */\n"
    return {
        f"{name}.h": opening + renamed(_header(model)),
        f"{name}.c": renamed("\n".join(_source(source, points))),
    }


def _quoted(name: str) -> str:
    """Return a user's text such that it cannot end a comment, begin one, join lines or form a trigraph."""
    safe = re.sub(r'[^ -~]|[*?\\"]', lambda odd: f"<U+{ord(odd[0]):04X}>", name[:200])
    return f'"{safe}"'


def _commented(lines: Iterable[str]) -> str:
    return "".join(f" * {line}".rstrip() + "\n" for line in lines)


def _literal(value: float) -> str:
    text = repr(float(value)) if math.isfinite(value) else "NAN" if math.isnan(value) else "HUGE_VAL"
    return f"({text})" if text.startswith("-") else f"(-{text})" if value < 0 else text


_OPENING = """A port-Hamiltonian model, exported by torchph.
 *
 *     dx/dt = (J(x) - R(x)) grad H(x) + G(x) v,   y = G(x)' grad H(x),   z = h(x, v),   v = map(u)
 *
 * It is C99 and needs only libm. No function allocates or keeps any state, so any thread may call them.
 * A result may overwrite an argument. An array with no entries may be NULL.
 *"""


def _signals(model: PortHamiltonian, points: Typical, renamed: Callable[[str], str]) -> Iterator[str]:
    def seen(column: np.ndarray) -> list[str]:
        return [] if np.isnan(column).any() else [f"typically {column.min():.6g} to {column.max():.6g}"]

    def listed(array: str, names: Iterable[str], notes: Iterable[list[str]]) -> Iterator[str]:
        for i, (name, own) in enumerate(zip(names, notes, strict=True)):
            yield "    " + ", ".join([f"{array}[{i}]  {_quoted(name)}", *own])

    names, measured = model.names, model.n_states - model.n_hidden
    yield "Units: each signal has those of its column in the logs that the model was fitted to."
    yield f"dt, the delays and dx/dt use the unit of the column {_quoted(names.time)}."
    yield from ("", "Order:")
    kinds = (
        ["hidden"] * (i >= measured) + ["an angle in radians"] * bool(turns)
        for i, turns in enumerate(points.periodic)
    )
    yield from listed("x", names.states, (a + seen(x) for a, x in zip(kinds, points.x.T, strict=True)))
    delays = ([f"delay {delay!r}"] for delay in model.delay.tolist())
    yield from listed("u", names.inputs, (a + seen(u) for a, u in zip(delays, points.u.T, strict=True)))
    offsets = ([f"its sensor adds {each!r}"] * bool(each) for each in model.output_offset.tolist())
    yield from listed("y", names.outputs, offsets)
    yield from listed("z", names.sensors, [[]] * model.n_sensors)
    if model.n_inputs:
        late = "The functions take u as it arrives. Keep the past commands, and give those sent at t - delay."
        for paragraph in (f"Hold: {_HOLDS[model.hold]}", f"Delay: {late if model.delay.any() else 'none.'}"):
            yield from ("", *textwrap.wrap(renamed(paragraph), 104))


def _header(model: PortHamiltonian) -> str:
    delays = ", ".join(map(repr, model.delay.tolist()))
    return files(__package__).joinpath("header.h").read_text("ascii") % {
        "n": model.n_states,
        "m": model.n_inputs,
        "c": model.n_sensors,
        "delays": delays or "0.0",
    }


def _source(model: Lowered, points: Typical) -> Iterator[str]:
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
    yield "/* The mean and the spread of each state in the data, or zeros where those are not known. */"
    for name, values in {"centre": points.x.mean(0), "spread": points.x.std(0)}.items():
        numbers = ", ".join(map(repr, np.nan_to_num(values).tolist()))
        yield f"static const double {name}[MODEL_N_STATES] = {{{numbers}}};"
    yield "\n" + files(__package__).joinpath("step.c").read_text("ascii")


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
    yield f"void {name}({', '.join(arguments)})\n{{"
    code = "\n".join(body)
    yield from (f"    (void){array};" for array in (*inputs, *outputs) if f"{array}[" not in code)
    yield from (*body, "}\n")
