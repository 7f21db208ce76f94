"""Logs and samples from files."""

import io
import os
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchph.data.delimited import read_delimited
from torchph.data.matching import matched
from torchph.data.names import Names
from torchph.data.parsing import parsing
from torchph.data.samples import Samples
from torchph.data.table import MAX_BYTES, Table, require_size
from torchph.data.trajectory import Trajectory
from torchph.data.variables import read_matlab, read_numpy
from torchph.data.workbook import read_workbook

Columns = str | Sequence[str]
FilePath = str | os.PathLike[str]

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"\x89HDF": "is an HDF5 file. Save its columns as CSV or npz",
    b"PAR1": "is a Parquet file. Save it as CSV",
}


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
    """Read a log from a text table, an xlsx workbook, or a MATLAB or NumPy file.

    Missing cells become NaN. Date stamps become seconds from the first row, and Unix times count from
    the first row too. A file that could be read in two ways raises a ValueError that says where.

    Args:
        path: The file. "book.xlsx#Run 2" picks a sheet.
        time: The column of times.
        states: The columns of x. Leave them out if no state was logged.
        inputs: The columns of u.
        outputs: The columns of y, one for each input.
        sensors: The columns of z: readings of any kind, which need be neither states nor outputs.
        dt: The time between rows, in place of `time`.
    """
    names = log_names(time=time, states=states, inputs=inputs, outputs=outputs, sensors=sensors, dt=dt)
    return table_log(read_table(path, log_columns(names, dt)), names, dt)


def read_samples(
    path: FilePath, *, states: Columns, derivatives: Columns, inputs: Columns = (), outputs: Columns = ()
) -> Samples:
    """Read samples of x and dx/dt from any file that `read_log` reads. No cell may be missing."""
    names = _checked(Names(states=states, inputs=inputs, outputs=outputs))
    rates = [derivatives] if isinstance(derivatives, str) else list(derivatives)
    if not rates or len(rates) != len(names.states):
        raise ValueError(
            f"There are {len(names.states)} states but {len(rates)} derivatives. "
            "Give one derivative for each state, in the same order."
        )
    table = read_table(path, [*names.states, *rates, *names.inputs, *names.outputs])
    groups = {"x": names.states, "dx": rates, "u": names.inputs, "y": names.outputs}
    arrays = {key: table_signals(table, group) for key, group in groups.items()}
    for key, array in arrays.items():
        if array is not None and np.isnan(array).any():
            row, column = np.argwhere(np.isnan(array))[0]
            raise ValueError(
                f"{table.where(row, groups[key][column])}: the value is missing (NaN), and samples must be "
                "complete. Fill it in, or delete the row."
            )
    return Samples(**arrays, names=replace(names, units=table.units))


def log_names(
    *,
    time: str | None,
    states: Columns,
    inputs: Columns,
    outputs: Columns,
    sensors: Columns = (),
    dt: float | None,
) -> Names:
    """Check the roles of a log's columns, before any file is opened."""
    if (time is None) == (dt is None):
        raise ValueError("Give either time, the column of times, or dt, the time between rows.")
    names = _checked(Names(states=states, inputs=inputs, outputs=outputs, sensors=sensors, dt=dt))
    signals = [*names.states, *names.inputs, *names.outputs, *names.sensors]
    if time in signals:
        raise ValueError(f"The column {time!r} is given both as the time and as a signal.")
    if time is None:
        time = next(name for name in ("t", "time", "_".join([*signals, "t"])) if name not in signals)
    return replace(names, time=time)


def log_columns(names: Names, dt: float | None) -> list[str]:
    return [
        *([names.time] if dt is None else []),
        *names.states,
        *names.inputs,
        *names.outputs,
        *names.sensors,
    ]


def split_sheet(path: FilePath) -> tuple[Path, str | None]:
    """Split "book.xlsx#Run 2" into the file and its sheet."""
    text = os.fspath(path)
    if not os.path.exists(text):
        for i, letter in enumerate(text):
            if letter == "#" and os.path.isfile(text[:i]):
                return Path(text[:i]), text[i + 1 :]
    return Path(text), None


def read_table(path: FilePath, names: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns, and those of `optional` that exist. The content decides the format."""
    file, sheet = split_sheet(path)
    source, names = str(file), list(dict.fromkeys(names))
    if not file.exists():
        raise FileNotFoundError(f"There is no file at {source}.")
    if file.is_dir():
        raise ValueError(f"{source} is a folder. Give the files in it.")
    require_size(source, size=file.stat().st_size)
    with file.open("rb") as stream:
        # A pipe has no size to ask for.
        data = stream.read(MAX_BYTES + 1)
    require_size(source, size=len(data))
    table = _parse(file, data, names, optional, sheet)
    if not len(table):
        raise ValueError(f"{source} has no rows of numbers below its header.")
    return table


def table_log(table: Table, names: Names, dt: float | None) -> Trajectory:
    """Read the log that a table holds, in the units of `names`. Those that it lacks are the table's."""
    # A column that was asked for as "t (s)" and found as "t (ms)" is converted.
    asked = {name: names.unit(name) for name, unit in table.units.items() if names.unit(name) != unit}
    t = table_times(table, names.time, dt)
    groups = (names.states, names.inputs, names.outputs, names.sensors)
    x, u, y, z = (table_signals(table, group) for group in groups)
    log = Trajectory(t=t, x=x, u=u, y=y, z=z, names=replace(names, units=table.units, dt=dt))
    units = {**table.units, **{name: unit for name, unit in asked.items() if unit}, **names.units}
    return matched(log, replace(log.names, units=units), what=table.source)


def table_times(table: Table, time: str, dt: float | None) -> np.ndarray:
    if dt is None:
        return table.times(time)
    if table.skipped:
        table.warn(
            f"{table.source}, {table.row_word} {table.skipped[0]} holds no data, so it takes no time. "
            "If a sample is missing there, write NaN in its cells. If a new run starts, split the file.",
            "missing_cells",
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
    if names.inputs and names.outputs and len(names.inputs) != len(names.outputs):
        raise ValueError(
            f"There are {len(names.inputs)} inputs but {len(names.outputs)} outputs. Each output pairs with "
            "one input, so that their product is a power. Give other measurements as sensors or states."
        )
    for name in names.inputs:
        if name in (*names.states, *names.outputs, *names.sensors):
            raise ValueError(f"The column {name!r} is given both as an input and as a measurement.")
    for name in names.sensors:
        if name in (*names.states, *names.outputs):
            other = "a state" if name in names.states else "an output"
            raise ValueError(f"The column {name!r} is given both as a sensor and as {other}. Choose one.")
    return names


def _parse(
    file: Path, data: bytes, names: Sequence[str], optional: Sequence[str], sheet: str | None
) -> Table:
    source, members = str(file), []
    if data.startswith(b"PK\x03\x04"):
        with parsing(source, "an xlsx or npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
        require_size(source, size=sum(member.file_size for member in members))
        if any(member.filename.startswith("xl/") for member in members):
            return read_workbook(source, data, names, optional, sheet)
        if not any(member.filename.endswith(".npy") for member in members):
            raise ValueError(f"{source} is an archive, but neither xlsx nor npz. Save the log as CSV.")
    if sheet is not None:
        raise ValueError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    if members or data.startswith(b"\x93NUMPY"):
        return read_numpy(source, data, names, optional)
    # The oldest MATLAB format has no signature, and `save -ascii` writes text under the same suffix.
    if (data.startswith(b"MATLAB ") and 0 in data[:256]) or (file.suffix.lower() == ".mat" and 0 in data[:4]):
        return read_matlab(source, data, names, optional)
    for signature, reason in _UNREAD.items():
        if data.startswith(signature):
            raise ValueError(f"{source} {reason}.")
    return read_delimited(source, data, names, optional)
