"""`torchph simulate`: a model and the inputs of a log become a run."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchph.cli.console import progress_bar, say, warn
from torchph.cli.results import require_writable, write_csv
from torchph.data.files import replacing
from torchph.data.headers import MissingColumn
from torchph.data.missing import with_inputs_filled
from torchph.data.names import Names, complete_names
from torchph.data.reading import read_table, split_sheet, table_signals, table_times
from torchph.data.table import Table
from torchph.data.trajectory import Trajectory
from torchph.model import PortHamiltonian, load
from torchph.report.runs import excursion, first_state, free_run, holes
from torchph.report.scores import WARMUP_ROWS
from torchph.simulation.threads import one_thread

_NOT_CSV = (".xlsx", ".xls", ".mat", ".npz", ".npy", ".safetensors")


@one_thread()
def run(options: Namespace) -> None:
    file = options.model / "model.safetensors" if options.model.is_dir() else options.model
    require_writable([options.out], [file, split_sheet(options.log)[0]])
    if options.out.suffix.lower() in _NOT_CSV:
        raise ValueError(f"The run is written as CSV, so --out cannot be called {options.out.name}.")
    model = load(file)
    names = replace(model.names, time=options.time or model.names.time)
    with progress_bar() as progress:
        progress("reading", 0)
        table = _read(model, names, options)
        rows = max(options.warmup or 0, 1)
        log = _log(model, names, table, options.dt, rows)
        for note in holes(log):
            warn(f"{table.source}: {note}", "missing_cells")
        log = with_inputs_filled(log, model.hold)
        progress("setting the first state", 0.1)
        x0 = first_state(model, log[:rows])
        progress("simulating", 0.3)
        result = free_run(model, x0, log)
        if left := excursion(result):
            where = f"{table.row_word} {table.rows[left[0]]} of {table.source}"
            warn(f"The run leaves the region of the data at {where}, and {left[1]}", "outside_region")
        progress("writing", 0.9)
        times = (
            table.written_times(names.time) if options.dt is None else [f"{t:.15g}" for t in log.t.tolist()]
        )
        with replacing(options.out) as scratch:
            write_csv(scratch, {names.time: times} | _columns(names, result))
        scores = list(_scores(table, result, rows))
    say("\n".join([f"Wrote {len(log)} rows to {options.out}", *scores]))


def _columns(names: Names, run: Trajectory) -> dict[str, Sequence[object]]:
    """Return the run's signals by name. A sensor keeps its name, even if another signal shares it."""
    groups = {
        "input": (names.inputs, run.u),
        "state": (names.states, run.x),
        "output": (names.outputs, run.y),
        "sensor": (names.sensors, run.z),
    }
    columns: dict[str, Sequence[object]] = {}
    for kind, (group, signal) in groups.items():
        for i, name in enumerate(group):
            label = f"{name} ({kind})" if kind != "sensor" and name in names.sensors else name
            if signal is not None and label != names.time:
                columns.setdefault(label, signal[:, i].tolist())
    return columns


def _scores(table: Table, run: Trajectory, warmup: int) -> Iterator[str]:
    """Say how far the run is from each sensor that the log has readings of after the warm-up."""
    for i, name in enumerate(run.names.sensors):
        if run.z is None or name not in table.columns:
            continue
        try:
            misses = (run.z[:, i].numpy() - table.numbers(name))[warmup:]
        except ValueError:
            # The run does not need these cells, so they may hold anything.
            continue
        if len(misses := misses[np.isfinite(misses)]):
            yield f"RMS error of {name}: {np.sqrt(np.mean(misses**2)):.4g}, over {len(misses)} rows"


def _measured_outputs(model: PortHamiltonian) -> Sequence[str]:
    """Return the outputs' names, unless they are mere numbering that a log's column could share by chance."""
    outputs = model.names.outputs
    numbered = outputs == complete_names(None, 0, model.n_inputs).outputs
    fitted = model.summary is None or set(outputs) <= set(model.summary.noise)
    certain = not numbered or (model.n_hidden == model.n_states and not model.n_sensors)
    taken = {*model.names.states, *model.names.sensors}
    return outputs if certain or (fitted and not taken.intersection(outputs)) else ()


def _read(model: PortHamiltonian, names: Names, options: Namespace) -> Table:
    states, outputs = names.states[: model.n_states - model.n_hidden], _measured_outputs(model)
    # A log with outputs but no inputs gives a model whose ports have only numbers for names.
    unforced = (
        model.summary is not None and outputs and names.inputs == complete_names(None, 0, len(outputs)).inputs
    )
    needed = [*([names.time] if options.dt is None else []), *(() if unforced else names.inputs)]
    try:
        return read_table(
            options.log,
            [*needed, *(states or names.sensors or outputs)],
            [*names.inputs, *outputs, *names.sensors],
        )
    except MissingColumn as error:
        if error.name == names.time:
            raise ValueError(f"{error} Name the column of times with --time, or give --dt.") from None
        hint = (
            "" if error.name in names.inputs else " Only its first row needs a value, to start the run from."
        )
        raise ValueError(f"{error}{hint}") from None


def _log(model: PortHamiltonian, names: Names, table: Table, dt: float | None, rows: int) -> Trajectory:
    """Return the log, with measurements in its first `rows` rows only."""
    if rows > len(table):
        raise ValueError(f"--warmup is {rows}, but {table.source} has only {len(table)} rows.")
    states = names.states[: model.n_states - model.n_hidden]
    outputs = [name for name in _measured_outputs(model) if name in table.columns]
    if len(outputs) < model.n_inputs or (rows == 1 and not model.n_hidden):
        outputs = []
    sensors = names.sensors if model.n_hidden or rows > 1 else ()
    measured = np.full((len(table), len(states) + len(outputs) + len(sensors)), np.nan)
    for i, name in enumerate([*states, *outputs, *sensors]):
        if name in table.columns:
            measured[:rows, i] = table.numbers(name, rows)
        needed = i < len(states) or not (states or sensors)
        if needed and np.isnan(measured[:, i]).all():
            raise _no_start(table, name)
    if np.isnan(measured).all():
        raise _no_start(table, sensors[0])
    if model.n_hidden and rows == 1:
        warn(
            "One row does not fix the model's hidden states. "
            f"Give --warmup {WARMUP_ROWS} for a better start.",
            "short_warm_up",
        )
    u = np.zeros((len(table), model.n_inputs))
    for i, name in enumerate(names.inputs):
        if name in table.columns:
            u[:, [i]] = table_signals(table, [name])
        else:
            warn(f"{table.source} has no column {name!r}, so that input is zero.", "missing_column")
    x, y, z = np.split(measured, [len(states), len(states) + len(outputs)], axis=1)
    t = table_times(table, names.time, dt)
    return Trajectory(t=t, x=x, u=u, y=y if outputs else None, z=z, names=replace(names, states=states))


def _no_start(table: Table, name: str) -> ValueError:
    return ValueError(
        f"{table.where(0, name)} has no value to start the run from. Fill it in, or give a --warmup "
        "that reaches one."
    )
