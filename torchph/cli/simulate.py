"""`torchph simulate`: a model and the inputs of a log become a run."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchph.cli.console import progress_bar, say, warn
from torchph.cli.results import require_writable, staging, write_csv
from torchph.data.angles import principal
from torchph.data.headers import MissingColumn
from torchph.data.missing import with_inputs_filled
from torchph.data.names import Names, complete_names
from torchph.data.reading import read_table, split_sheet, table_signals, table_times
from torchph.data.table import Table
from torchph.data.trajectory import Trajectory
from torchph.model import PortHamiltonian, load
from torchph.model.typical import typical
from torchph.report.runs import excursion, first_state, free_run, holes
from torchph.report.scores import signal_labels, signal_table, usual_warmup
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
        usual = usual_warmup(model, len(table)) if model.n_hidden else 1
        rows = max(usual if options.warmup is None else options.warmup, 1)
        log = _log(model, names, table, options, rows)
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
        with staging(options.out.parent) as scratch:
            write_csv(scratch / options.out.name, {names.time: times} | _columns(names, result))
        scores = list(_scores(model, log, result, rows))
    say("\n".join([f"Wrote {len(log)} rows to {options.out}", *scores]))


def _columns(names: Names, run: Trajectory) -> dict[str, Sequence[object]]:
    """Return the run's signals by name. Where two share one, a sensor keeps it, and else the first."""
    groups = {
        "input": (names.inputs, run.u),
        "state": (names.states, run.x),
        "output": (names.outputs, run.y),
        "sensor": (names.sensors, run.z),
    }
    columns: dict[str, Sequence[object]] = {}
    for kind, (group, signal) in groups.items():
        taken = {names.time, *columns, *(() if kind == "sensor" else names.sensors)}
        for i, name in enumerate(group if signal is not None else ()):
            columns[f"{name} ({kind})" if name in taken else name] = signal[:, i].tolist()
    return columns


def _scores(model: PortHamiltonian, log: Trajectory, run: Trajectory, warmup: int) -> Iterator[str]:
    """Say how far the run is from each signal that the log has readings of after the warm-up."""
    misses = signal_table(log, log) - signal_table(run, log)
    angles = np.flatnonzero(typical(model).periodic[: log.n_states])
    misses[:, angles] = principal(misses[:, angles])
    for name, miss in zip(signal_labels(log), misses[warmup:].T, strict=True):
        if len(miss := miss[miss.isfinite()]):
            yield f"RMS error of {name}: {miss.square().mean().sqrt():.4g}, over {len(miss)} rows"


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


def _log(model: PortHamiltonian, names: Names, table: Table, options: Namespace, rows: int) -> Trajectory:
    """Return the log, and make sure that its first `rows` rows have the readings to start a run from."""
    if rows > len(table):
        raise ValueError(f"--warmup is {rows}, but {table.source} has only {len(table)} rows.")
    states, sensors = names.states[: model.n_states - model.n_hidden], names.sensors
    outputs = [name for name in _measured_outputs(model) if name in table.columns]
    outputs = outputs if len(outputs) == model.n_inputs else []
    signals = [*states, *outputs, *sensors]
    measured = np.stack([_readings(table, name, options.warmup or 1) for name in signals], 1)
    unread = np.isnan(measured[:rows]).all(0)
    if unread[: len(states)].any() or unread.all():
        raise ValueError(
            f"{table.where(0, signals[unread.argmax()])} has no value to start the run from. Fill it in, or "
            "give a --warmup that reaches one."
        )
    if np.isfinite(measured[:rows]).any(1).sum() == 1 and model.n_hidden:
        warn(
            "One row does not fix the model's hidden states. Give readings in more of the first rows, and a "
            "--warmup that reaches them.",
            "short_warm_up",
        )
    u = np.zeros((len(table), model.n_inputs))
    for i, name in enumerate(names.inputs):
        if name in table.columns:
            u[:, [i]] = table_signals(table, [name])
        else:
            warn(f"{table.source} has no column {name!r}, so that input is zero.", "missing_column")
    x, y, z = np.split(measured, [len(states), len(states) + len(outputs)], axis=1)
    t = table_times(table, names.time, options.dt)
    return Trajectory(t=t, x=x, u=u, y=y if outputs else None, z=z, names=replace(names, states=states))


def _readings(table: Table, name: str, needed: int) -> ndarray:
    """Return a column. If it has text below its first `needed` rows, which is allowed, return only those."""
    if name not in table.columns:
        return np.full(len(table), np.nan)
    try:
        return table.numbers(name)
    except ValueError:
        return np.r_[table.numbers(name, needed), np.full(len(table) - needed, np.nan)]
