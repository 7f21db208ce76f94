"""The constants of c/observer.c, which are those of `Observer` with states and signals in their spreads."""

from collections.abc import Iterator

import numpy as np

from torchph.compiled.loops import filters
from torchph.estimation.kalman import Kalman
from torchph.export.c_text import literal, table
from torchph.model import PortHamiltonian

_COUNTS = "SETTLED CONFIRMED RECOUNT MEMORY LEAN_MEMORY"
_THRESHOLDS = "GATE JUMP_VARIANCE FAR LOG_BIAS MOST_SURPRISE LEVEL_STEP"
_THRESHOLDS += " LEAST_SHARE LEAST_OF_CHANGE CHANCE LEAN_PACE"


def readable(model: PortHamiltonian) -> list[int]:
    """Return the places in (x, y, z) of all but the hidden states."""
    n = model.n_states
    return [*range(n - model.n_hidden), *range(n, n + model.n_inputs + model.n_sensors)]


def observer_constants(model: PortHamiltonian, dt: float) -> Iterator[str]:
    kalman = Kalman(model)
    unit, signals = kalman.vectors[filters.UNIT], kalman.signals[readable(model)].T
    size, usual = signals[filters.SIZE], signals[filters.BELIEVED]
    first, fixed, adapted = kalman.matrices[: filters.ADAPTED + 1] / np.outer(unit, unit)
    force, n = np.eye(len(unit)), model.n_states
    sizes, force[:n, :n] = np.linalg.eigh(adapted[:n, :n])
    yield "/* The rules of the observer. */"
    yield f"enum {{ {', '.join(f'{name} = {getattr(filters, name)}' for name in _COUNTS.split())} }};"
    yield from (f"#define {name} {literal(getattr(filters, name))}" for name in _THRESHOLDS.split())
    yield f"#define HUGE_MISS 1e9\n#define RAMPS {int(model.hold != 'zero')}\n"
    yield "/* Each state's spread, and in those units its variance at the start and what a jump may add. */"
    yield table("unit", unit, "N")
    yield table("doubt", first.diagonal(), "N")
    yield table("jump", kalman.vectors[filters.JUMP] / unit**2, "N")
    yield "/* A step adds W = force diag(fixed + level[0] (adapted + level[1] load)) force'. */"
    yield table("force", force, "N", "N")
    yield table("fixed", dt * fixed.diagonal(), "N")
    yield table("adapted", np.pad(dt * sizes.clip(0), (0, len(unit) - n)), "N")
    yield table("load", dt * kalman.vectors[filters.LOAD] / unit**2, "N")
    yield table("least_level", [kalman.scalars[filters.FLOOR], filters.LEAST_LASTING], "2")
    yield "/* What each state adds to each port. */"
    ports = np.pad(kalman.ports, ((0, int(not model.n_inputs)), (model.n_states, 0)))
    yield table("port", ports, "ROOM", "N")
    yield "/* Each signal's period and usual value, one over its spread, and in spreads: the variance of its"
    yield " * noise, the least share of that to believe, and the largest plausible change. */"
    for name, values in {
        "period": signals[filters.PERIOD],
        "usual": np.nan_to_num(usual),
        "has_usual": np.isfinite(usual).astype(int),
        "per_size": 1 / size,
        "noise": signals[filters.VARIANCE] / size**2,
        "least_scale": signals[filters.LEAST],
        "plausible": signals[filters.REACH] / size,
    }.items():
        yield table(name, values, "SIGNALS")
    yield ""
