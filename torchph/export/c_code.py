"""A model as C99 that needs only libm."""

import re
from collections.abc import Iterator

import numpy as np

from torchph.compiled import Lowered
from torchph.compiled.graph import Symbols
from torchph.estimation.augmented import Augmented
from torchph.export.c_header import declarations, description
from torchph.export.c_observer import observer_constants, readable
from torchph.export.c_text import function, in_floats, table, template
from torchph.export.evaluation import require_single
from torchph.export.fixed_step import RODAS, FixedStep, Method, fixed_step
from torchph.export.lowering import lowered
from torchph.model import PortHamiltonian
from torchph.model.typical import Typical, typical

# The integer with a number's bits, the mask of its exponent, and two bounds on what rounding leaves of it.
_DOUBLE = ("uint64_t", "0x7ff0000000000000u", "1e-14", "1e-300")
_SINGLE = ("uint32_t", "0x7f800000u", "1e-7", "1e-30")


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

    def renamed(text: str) -> str:
        return re.sub(r"\bmodel(?=_|\.h)|\bMODEL(?=_)", lambda old: cased[old[0]], text)

    texts = declarations(model, step, single), "\n".join(_source(model, source, points, step, single))
    header, code = (renamed(in_floats(text) if single else text) for text in texts)
    # The user's names go in last, so that they are not renamed.
    return {f"{name}.h": description(model, points, step, single, renamed) + header, f"{name}.c": code}


def _source(
    model: PortHamiltonian, source: Lowered, points: Typical, step: FixedStep | None, single: bool
) -> Iterator[str]:
    yield '/* Exported by torchph. model.h says how to use it. */\n#include "model.h"\n'
    yield "#include <math.h>\n#include <stdint.h>\n"
    x, both = {"x": source.x}, {"x": source.x, "u": source.u}
    yield from function("model_output", x, {"y": source.y})
    yield from function("model_energy", x, {"H": source.H})
    word, exponent, rounding, tiny = _SINGLE if single else _DOUBLE
    yield f"typedef {word} word;\n#define EXPONENT {exponent}\n#define TINY {tiny}\n"
    yield "/* An array cannot be empty, so those for the inputs have ROOM entries. */"
    yield "enum { M = MODEL_N_INPUTS, ROOM = M ? M : 1 };"
    yield "/* The mean of each state in the data, or zero where that is not known. */"
    yield table("centre", np.nan_to_num(points.x.mean(0)), "MODEL_N_STATES")
    if step is not None:
        yield from _observed(model, step)
        return
    yield from function("model_dx", both, {"dx": source.dx})
    yield from function("model_reading", both, {"z": source.z})
    yield from function("model_jacobian", both, _slopes(source))
    yield table("spread", np.nan_to_num(points.x.std(0)), "MODEL_N_STATES")
    yield f"enum {{ N = MODEL_N_STATES }};\n#define ROUNDING {rounding}"
    yield "#define FIELD model_dx\n#define SLOPES model_jacobian\n"
    yield from (*_method(RODAS), template("step.c"), template("adaptive.c"))


def _slopes(source: Lowered) -> dict[str, Symbols]:
    return {"A": source.dx.jacobian(source.x), "B": source.dx.jacobian(source.u)}


def _observed(model: PortHamiltonian, step: FixedStep) -> Iterator[str]:
    """Yield the fixed step and the observer, both of the model with its disturbances."""
    source = Augmented(model)
    both, signals = {"x": source.x, "u": source.u}, source.signals[readable(model)]
    yield "\n/* The N states are the model's and then its disturbances. The signals are x, y and z. */"
    yield f"enum {{ N = {len(source.x)}, SIGNALS = {len(signals)} }};"
    yield "#define FIELD field\n#define SLOPES slopes\n"
    yield from function("field", both, {"dx": source.dx})
    yield from function("slopes", both, _slopes(source))
    yield from function("sense", both, {"signals": signals, "C": signals.jacobian(source.x)})
    yield from (*_timetable(step), *_method(step.method), template("step.c"), template("fixed.c"))
    yield from (*observer_constants(model, step.dt), template("observer.c"))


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
