"""MATLAB and NumPy files, whose variables are the columns. No pickle is ever loaded."""

import io
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torchph.data.headers import MissingColumn, numbered_labels, pick_columns
from torchph.data.matlab_size import matlab_size
from torchph.data.parsing import parsing
from torchph.data.table import MAX_BYTES, Table, require_size


def read_matlab(source: str, data: bytes, names: Sequence[str], optional: Sequence[str]) -> Table:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{source} is in MATLAB's 7.3 format. Save it again with save(..., '-v7').")
    with parsing(source, "a MATLAB file"):
        size = matlab_size(data, MAX_BYTES)
    require_size(source, size=size)
    with parsing(source, "a MATLAB file"):
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    kept = {name: value for name, value in variables.items() if not name.startswith("__")}
    hint = " MATLAB tables and timeseries cannot be read: save plain vectors, or use writetable."
    return _table(source, kept, names, optional, hint if "None" in kept else "")


def read_numpy(source: str, data: bytes, names: Sequence[str], optional: Sequence[str]) -> Table:
    variables, pickled = {}, []
    with parsing(source, "a NumPy file of plain arrays"):
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            variables[""] = loaded
        for name in getattr(loaded, "files", ()):
            try:
                variables[name] = loaded[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(name)
    hint = f" Pickled objects can run code, so these were not loaded: {', '.join(pickled)}."
    return _table(source, variables, names, optional, hint if pickled else "")


def _table(
    source: str, variables: Mapping[str, object], names: Sequence[str], optional: Sequence[str], hint: str
) -> Table:
    found = [column for name, value in variables.items() for column in _columns(name, value)]
    if not found:
        raise ValueError(f"{source} holds no vector or matrix of numbers.{hint}")
    try:
        picked = pick_columns(source, [label for label, _ in found], names, optional)
    except MissingColumn as error:
        raise MissingColumn(f"{error}{hint}", error.name) from None
    columns = {name: found[i][1] for name, i in picked.items()}
    length = len(columns[names[0]])
    for name, column in columns.items():
        if len(column) != length:
            raise ValueError(
                f"{source}: {name!r} has {len(column)} values but {names[0]!r} has {length}. "
                "Give one for each sample."
            )
    require_size(source, rows=length)
    text = np.dtypes.StringDType()
    columns = {name: own.astype(text) if own.dtype.kind == "U" else own for name, own in columns.items()}
    return Table(source=source, columns=columns, rows=np.arange(1, length + 1))


def _columns(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a vector by its name, a matrix x as x1, x2, ... and a struct's fields as name.field."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _columns(f"{name}.{field}" if name else field, inner)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufcmMU" or value.size < 2:
        return
    array = value.squeeze()
    if array.ndim == 1:
        yield name or "col1", array
    elif array.ndim == 2:
        # A log has more samples than signals, so time runs along the longer side.
        signals = array if array.shape[0] < array.shape[1] else array.T
        labels = [f"{name}{i + 1}" for i in range(len(signals))] if name else numbered_labels(len(signals))
        yield from zip(labels, signals, strict=True)
