"""Reading a model, and a log by the names, the units and the clock that the model remembers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchph.data.headers import MissingColumn
from torchph.data.matching import matched
from torchph.data.names import Names, is_numbered
from torchph.data.reading import read_table, table_log
from torchph.data.table import Table
from torchph.data.trajectory import Trajectory
from torchph.data.units import conversion
from torchph.model import PortHamiltonian, from_equations, load
from torchph.model.typical import typical

MODEL_FILE = "model.safetensors"


class Columns(NamedTuple):
    """A file's table, and the `names` of the model's signals in it, with the file's units and its step."""

    table: Table
    names: Names


def model_file(path: Path) -> Path:
    return path / MODEL_FILE if path.is_dir() else path


def read_model(path: Path) -> PortHamiltonian:
    """Return a saved model, or that of a file of equations."""
    return from_equations(path) if path.suffix.lower() in (".yaml", ".yml") else load(model_file(path))


def read_columns(
    model: PortHamiltonian, path: str, time: str | None, dt: float | None, *, read_out: bool = True
) -> Columns:
    """Find the model's signals in a file. Every input must be there, and if `read_out` some reading."""
    names, remembered = model.names, model.names.dt if time is None and dt is None else None
    clock, dt = time or names.time, dt or remembered
    states, outputs = names.states[: model.n_states - model.n_hidden], _measured_outputs(model)
    inputs = () if _undriven(model) else names.inputs
    readings = [*states, *outputs, *names.sensors]
    optional = [*[clock] * bool(remembered), *names.inputs, *readings]
    read = partial(read_table, path, optional=optional, time=None if dt else clock, held=names.inputs)
    try:
        table = read(inputs)
        # A log in long form is known only by a column that it seems to lack.
        if readings and not table.columns.keys() & {*names.inputs, *readings}:
            with suppress(MissingColumn):
                table = read(readings[:1])
    except MissingColumn as error:
        hint = " Name the column of times with --time, or give --dt." if error.name == clock else ""
        raise ValueError(f"{error}{hint}") from None

    def found(group: Sequence[str]) -> list[str]:
        return [name for name in group if name in table.columns]

    if read_out and not found(readings):
        wanted = " or ".join(map(repr, dict.fromkeys(readings or names.states)))
        raise ValueError(f"{table.source} has no column {wanted}, so it holds no reading of this model.")
    if remembered and clock in table.columns:
        _require_step(table, names, remembered)
    own = Names(
        time=clock,
        states=found(states),
        inputs=names.inputs if len(found(names.inputs)) == model.n_inputs else (),
        outputs=outputs if len(found(outputs)) == model.n_inputs else (),
        sensors=found(names.sensors),
        # A step that is given or remembered has the model's unit.
        units={**table.units, **({} if dt is None else {clock: names.unit(names.time)})},
        dt=dt,
    )
    return Columns(table, own)


def read_log_for(model: PortHamiltonian, path: str, time: str | None, dt: float | None) -> Trajectory:
    table, names = read_columns(model, path, time, dt)
    return in_model_terms(table_log(table, names, names.dt), model, table.source)


def in_model_terms(log: Trajectory, model: PortHamiltonian, source: str) -> Trajectory:
    """Return the log in the model's order and units. Ports that were never driven get zeros."""
    if log.u is None and _undriven(model):
        names, zeros = replace(log.names, inputs=model.names.inputs), np.zeros((len(log), model.n_inputs))
        log = Trajectory(t=log.t, x=log.x, u=zeros, y=log.y, z=log.z, names=names)
    return matched(log, model.names, what=source)


def _undriven(model: PortHamiltonian) -> bool:
    """Tell whether the model is of a log with outputs but no inputs, which leaves its ports nameless."""
    nameless = model.summary is not None and is_numbered(model.names, "inputs")
    return nameless and bool(np.isnan(typical(model).u).all())


def _measured_outputs(model: PortHamiltonian) -> Sequence[str]:
    """Return the outputs' names, unless they are mere numbering that a log's column could share by chance."""
    outputs = model.names.outputs
    fitted = model.summary is None or set(outputs) <= set(model.summary.noise)
    certain = not is_numbered(model.names, "outputs") or (
        model.n_hidden == model.n_states and not model.n_sensors
    )
    taken = {*model.names.states, *model.names.sensors}
    return outputs if certain or (fitted and not taken.intersection(outputs)) else ()


def _require_step(table: Table, names: Names, dt: float) -> None:
    """Raise if the model remembers one step, and the file's column of times shows another."""
    step = dt
    with suppress(ValueError):
        times = table.times(names.time)
        scale = conversion(table.units.get(names.time) or "?", names.unit(names.time)) or (1.0, 0.0)
        step = scale[0] * float(np.median(np.diff(times))) if len(times) > 1 else dt
    if abs(step - dt) > 0.01 * dt:
        raise ValueError(
            f"The model was identified with --dt {dt:g}, but the column {names.time!r} of {table.source} has "
            f"steps of {step:g}. Say which holds, with --time or --dt."
        )
