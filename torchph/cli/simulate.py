"""`torchph simulate`: a model and the inputs of a log become a run."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from torchph.cleaning.missing import with_inputs_filled
from torchph.cli.console import progress_bar, say, warn
from torchph.cli.reading import in_model_terms, model_file, read_columns, read_model
from torchph.cli.results import require_csv, staging, write_csv
from torchph.control import equilibria
from torchph.data.angles import principal
from torchph.data.names import Names
from torchph.data.reading import split_sheet, table_signals, table_times
from torchph.data.table import Table
from torchph.data.trajectory import Trajectory
from torchph.export.signals import column_names
from torchph.model import PortHamiltonian
from torchph.report.forecasts import Prediction, instability, prediction
from torchph.report.runs import (
    as_the_fit_reads,
    excursion,
    free_run,
    holes,
    measured_angles,
    signal_table,
    whole_turns,
)
from torchph.report.scores import signal_labels, signal_units, usual_warmup
from torchph.simulation.threads import one_thread


@one_thread()
def run(options: Namespace) -> None:
    file = model_file(options.model)
    require_csv(options.out, [file, split_sheet(options.log)[0]])
    model = read_model(file)
    with progress_bar() as progress:
        progress("reading", 0)
        table, names = read_columns(
            model, options.log, options.time, options.dt, read_out=not options.from_rest
        )
        usual = usual_warmup(model, len(table)) if model.n_hidden and not options.from_rest else 1
        rows = max(usual if options.warmup is None else options.warmup, 1)
        given = (
            _at_rest(model, table, names) if options.from_rest else _log(table, names, options.warmup or 1)
        )
        log = in_model_terms(given, model, table.source)
        if not options.from_rest:
            _require_start(model, log, table, rows)
        as_written = names.dt is None and log.t.equal(given.t)
        log, wraps, notes = as_the_fit_reads(model, log)
        for note in (*notes, *holes(log)):
            warn(f"{table.source}: {note}", "scoring")
        log = with_inputs_filled(log, model.hold)
        progress("simulating", 0.1)
        rested = options.from_rest and free_run(model, log.x[0], log, u_before=0)
        found = Prediction(rested, rested) if rested else prediction(model, log, rows, options.ahead)
        result, states, ahead, growth = found
        if growth:
            instead = f"So each row is a forecast from {ahead} rows before. --ahead 0 gives the free run."
            warn(f"{instability(model.names, growth)} {instead * bool(ahead)}".strip(), "unstable")
        if left := excursion(states):
            where = f"{table.row_word} {table.rows[left[0]]} of {table.source}"
            warn(f"The run leaves the region of the data at {where}, and {left[1]}", "outside_region")
        progress("writing", 0.9)
        times = table.written_times(names.time) if as_written else [f"{t:.15g}" for t in log.t.tolist()]
        with staging(options.out.parent) as scratch:
            columns = _columns(replace(model.names, time=names.time), result)
            write_csv(scratch / options.out.name, {names.time: times} | columns)
        scores = list(_scores(model, log, result, rows + ahead, wraps))
    kind = f" of forecasts {ahead} ahead" * bool(ahead)
    say("\n".join([f"Wrote {len(log)} rows{kind} to {options.out}", *scores]))


def _columns(names: Names, run: Trajectory) -> dict[str, Sequence[object]]:
    groups = zip(column_names(names).values(), (run.u, run.x, run.y, run.z), strict=True)
    return {
        name: column
        for group, signal in groups
        if signal is not None
        for name, column in zip(group, signal.T.tolist(), strict=True)
    }


def _scores(
    model: PortHamiltonian, log: Trajectory, run: Trajectory, warmup: int, wraps: dict[str, float]
) -> Iterator[str]:
    """Say how far the run is from each signal that the log has readings of after the warm-up."""
    misses = signal_table(log, log) - signal_table(run, log)
    misses, angles = misses - whole_turns(misses, log, wraps), measured_angles(model, log)
    misses[:, angles] = principal(misses[:, angles])
    for name, miss in zip(signal_labels(log), misses[warmup:].T, strict=True):
        if len(miss := miss[miss.isfinite()]):
            rms = f"{miss.square().mean().sqrt():.4g} {signal_units([log.names]).get(name, '')}".strip()
            yield f"RMS error of {name}: {rms}, over {len(miss)} rows"


def _log(table: Table, names: Names, needed: int) -> Trajectory:
    """Return the log. A reading with text below its first `needed` rows, which is allowed, has only those."""
    if needed > len(table):
        raise ValueError(f"--warmup is {needed}, but {table.source} has only {len(table)} rows.")

    def column(name: str) -> ndarray:
        try:
            return table.numbers(name)
        except ValueError:
            return np.r_[table.numbers(name, needed), np.full(len(table) - needed, np.nan)]

    groups = (names.states, names.outputs, names.sensors)
    x, y, z = (np.stack([column(name) for name in group], 1) if group else None for group in groups)
    t, u = table_times(table, names.time, names.dt), table_signals(table, names.inputs)
    # Date stamps show their unit only once they are read.
    return Trajectory(t=t, x=x, u=u, y=y, z=z, names=replace(names, units={**table.units, **names.units}))


def _at_rest(model: PortHamiltonian, table: Table, names: Names) -> Trajectory:
    """Return the file's inputs as a log whose only reading is a first state: the equilibrium."""
    x, states = np.full((len(table), model.n_states), np.nan), model.names.states
    x[0] = equilibria(model)[0].tolist()
    t, u = table_times(table, names.time, names.dt), table_signals(table, names.inputs)
    units = {**table.units, **names.units, **{name: model.names.unit(name) for name in states}}
    return Trajectory(t=t, x=x, u=u, names=replace(names, states=states, outputs=(), sensors=(), units=units))


def _require_start(model: PortHamiltonian, log: Trajectory, table: Table, rows: int) -> None:
    """Raise unless the first rows have readings of the measured states, or else of anything."""
    read = signal_table(log, log)[:rows].isfinite()
    labels = signal_labels(log)
    seen = [name for name, column in zip(labels, read.T, strict=True) if column.any()]
    needed = model.names.states[: model.n_states - model.n_hidden] or seen or labels[:1]
    if name := next((name for name in needed if name not in seen), None):
        advice = "Fill it in, or give a --warmup that reaches one."
        raise ValueError(
            f"{table.where(0, name)} has no value to start the run from. {advice}"
            if name in table.columns
            else f"{table.source} has no column {name!r}. Its first row needs a value, to start the run from."
        )
    if model.n_hidden and read.any(1).sum() == 1:
        warn(
            "One row does not fix the model's hidden states. Give readings in more of the first rows, and a "
            "--warmup that reaches them.",
            "short_warm_up",
        )
