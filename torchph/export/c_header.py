"""The header of the C export: what a programmer must know of the model, and the declarations."""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from torchph.estimation.disturbances import disturbances
from torchph.export.c_observer import readable
from torchph.export.c_text import template
from torchph.export.fixed_step import FixedStep
from torchph.model import PortHamiltonian
from torchph.model.typical import Typical

_OPENING = """A port-Hamiltonian model, exported by torchph.

    dx/dt = (J - R) grad H(x) + G(x) v%s,   y = G(x)' grad H(x),   z = h(x, v),   v = map(u)

It is C99 and needs only libm. No function allocates or keeps any state of its own, so any thread may call
them. A result may overwrite an argument. An array with no entries may be NULL.
"""
_HOLDS = {
    "zero": "In the logs, u stayed constant from one row to the next.",
    "linear": "In the logs, u moved in a straight line from one row to the next. Give u_end to do the same.",
    "cubic": "In the logs, u followed a cubic spline through the rows. Giving u_end comes nearest to that.",
}
_WIDTH = 104


def description(
    model: PortHamiltonian,
    points: Typical,
    step: FixedStep | None,
    single: bool,
    renamed: Callable[[str], str],
) -> str:
    """Return the opening comment. `renamed` gives our own text the export's prefix."""
    opening = _OPENING % (" + source(x)" * (model.source is not None))
    lines = [*opening.split("\n"), *_signals(model, points)]
    for paragraph in _usage(model, step, single):
        lines += ["", *textwrap.wrap(renamed(paragraph), _WIDTH)]
    return "/*" + "".join(f" * {line}".rstrip() + "\n" for line in lines)[2:] + " */\n"


def declarations(model: PortHamiltonian, step: FixedStep | None, single: bool) -> str:
    if step is None:
        tolerance = "1e-5" if single else "1e-8"
        settings = f"#ifndef MODEL_TOLERANCE\n#define MODEL_TOLERANCE {tolerance}\n#endif"
        stepping = template("adaptive.h", tolerance=tolerance)
    else:
        settings = f"#define MODEL_DT {step.dt!r}\n#define MODEL_N_MEASURED {model.n_states - model.n_hidden}"
        stepping = "\n".join(template(name, **_sizes(model, step)) for name in ("fixed.h", "observer.h"))
    return template(
        "model.h",
        n=model.n_states,
        m=model.n_inputs,
        c=model.n_sensors,
        delays=", ".join(map(repr, model.delay.tolist())) or "0.0",
        settings=settings,
        stepping=stepping,
    )


def _sizes(model: PortHamiltonian, step: FixedStep) -> dict[str, int]:
    return {
        "size": model.n_states + len(disturbances(model).decay),
        "kept": step.oldest.max(initial=0) + 1,
        "room": max(model.n_inputs, 1),
        "signals": len(readable(model)),
    }


def _usage(model: PortHamiltonian, step: FixedStep | None, single: bool) -> Iterator[str]:
    if model.n_inputs:
        yield f"Hold: {_HOLDS[model.hold]}"
        late = (
            "The functions take u as it arrives. Keep the past commands, and give those sent at t - delay."
            if step is None
            else "A model_run keeps the past commands. The functions without one take u as it arrives."
        )
        yield f"Delay: {late if model.delay.any() else 'none.'}"
    if step is not None:
        parts = sum(each.parts for each in step.stretches)
        yield (
            f"Step: {step.dt:g}, in {parts} part{'s' * (parts > 1)} of {step.method.title}. It always takes "
            f"{parts * len(step.method.node)} evaluations of dx/dt"
            + (f" and {parts} of its Jacobian." if step.method.diagonal else ".")
        )
        yield (
            f"Error: in trials from typical states, under commands that jump at each step, one step was off "
            f"by at most {step.error:.1e} of a state's spread."
        )
        (size, kept, room, signals), real = _sizes(model, step).values(), 4 if single else 8
        run = (2 * size + 2 * kept * room + 1) * real
        observer = run + (room + size * (size + 2) + 3) * real + signals * (6 * real + 16)
        yield f"Size: a model_run takes {run} bytes, and a model_observer {observer}."


def _signals(model: PortHamiltonian, points: Typical) -> Iterator[str]:
    def seen(column: np.ndarray) -> list[str]:
        return [] if np.isnan(column).any() else [f"typically {column.min():.6g} to {column.max():.6g}"]

    def unit(name: str) -> list[str]:
        return [f"in {_quoted(own)}"] if (own := names.unit(name)) else []

    def listed(array: str, group: Sequence[str], notes: Iterable[list[str]]) -> Iterator[str]:
        for i, (name, own) in enumerate(zip(group, notes, strict=True)):
            yield "    " + ", ".join([f"{array}[{i}]  {_quoted(name)}", *unit(name), *own])

    names, measured = model.names, model.n_states - model.n_hidden
    yield "Units: each signal has those of its column in the logs that the model was fitted to."
    clock = ", ".join([_quoted(names.time), *unit(names.time)])
    yield from (f"dt, the delays and dx/dt count time as the column {clock}.", "", "Order:")
    kinds = (
        ["hidden"] * (i >= measured) + ["an angle in radians"] * bool(turns)
        for i, turns in enumerate(points.periodic)
    )
    yield from listed("x", names.states, (a + seen(x) for a, x in zip(kinds, points.x.T, strict=True)))
    delays = ([f"delay {delay:.7g}"] for delay in model.delay.tolist())
    yield from listed("u", names.inputs, (a + seen(u) for a, u in zip(delays, points.u.T, strict=True)))
    offsets = ([f"its sensor adds {each!r}"] * bool(each) for each in model.output_offset.tolist())
    yield from listed("y", names.outputs, offsets)
    yield from listed("z", names.sensors, [[]] * model.n_sensors)


def _quoted(name: str) -> str:
    """Return a user's text such that it cannot end a comment, begin one, join lines or form a trigraph."""
    safe = re.sub(r'[^ -~]|[*?\\"]', lambda odd: f"<U+{ord(odd[0]):04X}>", name[:200])
    return f'"{safe}"'
