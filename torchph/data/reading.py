"""Logs and samples from files."""

import gzip
import io
import os
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchph.data.delimited import read_delimited
from torchph.data.headers import MissingColumn, Wanted
from torchph.data.layouts import apply_stated_step, from_long_form, merge_shared_stamps
from torchph.data.matching import matched
from torchph.data.names import Names
from torchph.data.samples import Samples
from torchph.data.table import MAX_BYTES, Table, parsing, require_size, warn
from torchph.data.trajectory import Trajectory
from torchph.data.variables import read_variables

Columns = str | Sequence[str]
FilePath = str | os.PathLike[str]


def read_log(
    path: FilePath,
    *,
    time: str | None = None,
    states: Columns = (),
    inputs: Columns = (),
    outputs: Columns = (),
    sensors: Columns = (),
    dt: float | None = None,
) -> Trajectory:
    """Read a log from a text table, or an xlsx, MATLAB, NumPy, HDF5 or Parquet file, gzipped or not.

    Missing cells become NaN. Date stamps become seconds from the first row, and Unix times count from
    the first row too. Units come from the header, and a column that is asked for as "t (s)" but found as
    "t (ms)" is converted. A file that could be read in two ways raises a ValueError that says where.

    Args:
        path: The file. "book.xlsx#Run 2" picks a sheet.
        time: The column of times.
        states: The columns of x. Leave them out if no state was logged.
        inputs: The columns of u.
        outputs: The columns of y, one for each input.
        sensors: The columns of z: readings of any kind, which need be neither states nor outputs.
        dt: The time between rows, in place of `time`.
    """
    if (time is None) == (dt is None):
        raise ValueError("Give either time, the column of times, or dt, the time between rows.")
    names = _checked(Names(states=states, inputs=inputs, outputs=outputs, sensors=sensors, dt=dt))
    signals = [*names.states, *names.inputs, *names.outputs, *names.sensors]
    if time in signals:
        raise ValueError(f"The column {time!r} is given both as the time and as a signal.")
    table = read_table(path, signals, time=time, held=names.inputs)
    time = time or next(name for name in ("t", "time", "_".join([*signals, "t"])) if name not in signals)
    return table_log(table, replace(names, time=time), dt)


def read_samples(
    path: FilePath, *, states: Columns, derivatives: Columns, inputs: Columns = (), outputs: Columns = ()
) -> Samples:
    """Read samples of x and dx/dt from any file that `read_log` reads. No cell may be missing."""
    names = _checked(Names(states=states, inputs=inputs, outputs=outputs))
    rates = [derivatives] if isinstance(derivatives, str) else list(derivatives)
    if not rates or len(rates) != len(names.states):
        raise ValueError(f"There are {len(names.states)} states but {len(rates)} derivatives. Give one each.")
    table = read_table(path, [*names.states, *rates, *names.inputs, *names.outputs])
    groups = {"x": names.states, "dx": rates, "u": names.inputs, "y": names.outputs}
    arrays = {key: table_signals(table, group) for key, group in groups.items()}
    for key, array in arrays.items():
        if array is not None and len(missing := np.argwhere(np.isnan(array))):
            place = table.where(missing[0, 0], groups[key][missing[0, 1]])
            raise ValueError(f"{place}: the value is missing (NaN). Fill it in, or delete this sample's row.")
    return Samples(**arrays, names=replace(names, units=table.units))


def split_sheet(path: FilePath) -> tuple[Path, str | None]:
    """Split "book.xlsx#Run 2" into the file and its sheet."""
    text = os.fspath(path)
    cuts = (i for i, letter in enumerate(text) if letter == "#" and os.path.isfile(text[:i]))
    i = None if os.path.exists(text) else next(cuts, None)
    return Path(text[:i]), None if i is None else text[i + 1 :]


def read_table(
    path: FilePath,
    names: Sequence[str],
    optional: Sequence[str] = (),
    *,
    time: str | None = None,
    held: Sequence[str] = (),
) -> Table:
    """Read the named columns, and those of `optional` that exist. The content decides the format.

    Given the column `time`, the table has one row for each time. `held` are the commands among the columns.
    """
    file, sheet = split_sheet(path)
    source, wanted = str(file), Wanted(list(dict.fromkeys([time, *names] if time else names)), optional, time)
    if not file.exists():
        raise FileNotFoundError(f"There is no file at {source}.")
    if file.is_dir():
        raise ValueError(f"{source} is a folder. Give the files in it.")
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        with parsing(source, "a gzip file"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    require_size(source, size=len(data))
    try:
        table = _parse(source, data, wanted, sheet)
    except MissingColumn as missing:
        # In long form the signals are named in a column, and there are few others.
        if not time or missing.name == time or not 3 <= len(missing.labels) <= 12:
            raise
        table = _parse(source, data, Wanted([time], list(filter(str.strip, missing.labels)), time), sheet)
        if not len(table) or not from_long_form(table, time, wanted, held):
            raise
    if not len(table):
        raise ValueError(f"{source} has no rows of numbers below its header.")
    if time:
        merge_shared_stamps(table, time)
        apply_stated_step(table, time)
    return table


def table_log(table: Table, names: Names, dt: float | None) -> Trajectory:
    """Read the log that a table holds, in the units of `names`. Those that it lacks are the table's."""
    t = table_times(table, names.time, dt)
    asked = {name: names.unit(name) for name in table.columns if names.unit(name) and name != table.dated}
    groups = (names.states, names.inputs, names.outputs, names.sensors)
    x, u, y, z = (table_signals(table, group) for group in groups)
    log = Trajectory(t=t, x=x, u=u, y=y, z=z, names=replace(names, units=table.units, dt=dt))
    return matched(log, replace(log.names, units={**table.units, **asked, **names.units}), what=table.source)


def table_times(table: Table, time: str, dt: float | None) -> np.ndarray:
    if dt is None:
        return table.times(time)
    if table.skipped:
        warn(
            f"{table.source}, {table.row_word} {table.skipped[0]} holds no data, so it takes no time. "
            "If a sample is missing there, write NaN in its cells. If a new run starts, split the file."
        )
    return dt * np.arange(len(table), dtype=np.float64)


def table_signals(table: Table, names: Sequence[str]) -> np.ndarray | None:
    """Return columns as (rows, len(names)), or None for no names."""
    columns = [table.numbers(name) for name in names]
    for name, column in zip(names, columns, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"{table.source}: the column {name!r} holds no numbers.")
    return np.stack(columns, 1) if columns else None


def _checked(names: Names) -> Names:
    if not names.states and not names.outputs and not names.sensors:
        raise ValueError("A log needs something measured. Give the columns of sensors, states or outputs.")
    roles = dict.fromkeys(names.outputs, "an output") | dict.fromkeys(names.states, "a state")
    for role, group in (("a sensor", names.sensors), ("an input", names.inputs)):
        for name in group:
            if roles.setdefault(name, role) != role:
                raise ValueError(f"The column {name!r} is given both as {role} and as {roles[name]}.")
    return names


def _parse(source: str, data: bytes, wanted: Wanted, sheet: str | None) -> Table:
    if data.startswith(b"PK\x03\x04"):
        with parsing(source, "an xlsx or npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_size(source, size=sum(member.file_size for member in archive.infolist()))
        if any(name.startswith("xl/") for name in archive.namelist()):
            from torchph.data.workbook import read_workbook

            return read_workbook(source, data, wanted, sheet)
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError(f"{source} is an archive, but neither xlsx nor npz. Save the log as CSV.")
    if sheet is not None:
        raise ValueError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return read_variables(source, data, wanted) or read_delimited(source, data, wanted)
