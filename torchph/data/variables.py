"""MATLAB, NumPy, HDF5 and Parquet files, whose variables are the columns. No pickle is ever loaded."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from torchph.data.headers import Wanted, pick_columns
from torchph.data.table import MAX_BYTES, TEXT, Table, parsing, require_size
from torchph.data.units import split_unit

# An object in an HDF5 file is charged so many bytes, which bounds the time that a maze of links takes.
_OBJECT_BYTES = 25_600


def read_variables(source: str, data: bytes, wanted: Wanted) -> Table | None:
    """Read the wanted columns, or return None if the file is in none of these formats."""
    # HDF5 may start after a block of the user's, as it does in MATLAB's format 7.3.
    if re.match(rb"(?s)(.{512}|.{1024}|.{2048})?\x89HDF|MATLAB 7\.3", data):
        kind, load = "an HDF5 file", _hdf5
    # The oldest MATLAB format has no signature, and `save -ascii` writes text under the same suffix.
    elif re.match(rb"(?s)MATLAB .{,248}\0", data) or (".mat" in source[-7:].lower() and 0 in data[:4]):
        kind, load = "a MATLAB file", _matlab
    elif data.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        kind, load = "a NumPy file of plain arrays", _numpy
    elif data.startswith(b"PAR1") and 0 in data:
        kind, load = "a Parquet file", _parquet
    else:
        return None
    with parsing(source, kind):
        variables, hint = load(source, io.BytesIO(data))
    return _table(source, variables, wanted, hint)


def _matlab(source: str, file: io.BytesIO) -> tuple[Any, str]:
    from scipy.io import loadmat

    from torchph.data.matlab_size import matlab_sizes

    for size in accumulate(matlab_sizes(file.getvalue(), MAX_BYTES)):
        require_size(source, size=size)
    kept = {name: own for name, own in loadmat(file, simplify_cells=True).items() if name[:2] != "__"}
    return kept, " Tables and timeseries cannot be read: save vectors, or use writetable." * ("None" in kept)


def _numpy(source: str, file: io.BytesIO) -> tuple[Any, str]:
    if isinstance(loaded := np.load(file, allow_pickle=False), np.ndarray):
        return loaded, ""
    variables = {}
    for name in loaded.files:
        with suppress(ValueError):
            variables[name] = loaded[name]
    left = ", ".join(name for name in loaded.files if name not in variables)
    return variables, left and f" Pickles can run code, so they and damaged arrays were not loaded: {left}."


def _hdf5(source: str, file: io.BytesIO) -> tuple[Any, str]:
    """Nothing outside the file is followed."""
    import h5py

    size = 0

    def load(node: Any) -> Any:
        nonlocal size
        require_size(source, size=(size := size + _OBJECT_BYTES))
        if isinstance(node, h5py.Group):
            inside = (key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink))
            fields = {key: load(node[key]) for key in inside if not key.startswith("#")}
            # MATLAB stores an array of structs as one list for each field.
            lists = fields and all(isinstance(own, list) for own in fields.values())
            structs = zip(*fields.values(), strict=False) if lists else ()
            return [dict(zip(fields, own, strict=True)) for own in structs] or fields
        if not isinstance(node, h5py.Dataset) or not node.size or node.external or node.is_virtual:
            return None
        count = max(node.size, int(np.prod(node.chunks or 1, dtype=float)))
        require_size(source, size=(size := size + count * max(8, node.dtype.itemsize)))
        if h5py.check_ref_dtype(node.dtype):
            return [load(node.file[reference]) for reference in np.ravel(node[()]) if reference]
        # Texts of variable length could all refer to one long one, so their size is not known beforehand.
        if node.dtype.hasobject or node.attrs.get("MATLAB_empty"):
            return None
        if node.attrs.get("MATLAB_class") == b"char":
            return node[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
        unit = node.attrs.get("units", node.attrs.get("unit"))
        return {"data": node[()], "unit": np.ravel(unit).astype(TEXT)[0]} if unit is not None else node[()]

    with h5py.File(file) as root:
        return load(root), " Texts of variable length, tables and timeseries are not read."


def _parquet(source: str, file: io.BytesIO) -> tuple[Any, str]:
    import pyarrow.parquet as parquet

    facts = parquet.read_metadata(file)
    groups = map(facts.row_group, range(facts.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    size = sum(max(own.total_uncompressed_size, 8 * own.num_values) for own in chunks)
    require_size(source, size=size, rows=facts.num_rows)
    # Texts that repeat stay one object each, until `_table` has counted them.
    table = parquet.ParquetFile(file, read_dictionary=facts.schema.names).read()
    return {name: own.to_numpy() for name, own in zip(table.column_names, table.columns, strict=True)}, ""


def _table(source: str, variables: object, wanted: Wanted, hint: str) -> Table:
    if not (found := list(_columns("", variables, ""))):
        raise ValueError(f"{source} holds no vector or matrix of numbers.{hint}")
    labels, words = [label for label, _, _ in found], any(own.dtype.kind in "OSU" for _, own, _ in found)
    picked = pick_columns(source, labels, wanted, words=words, hint=hint)
    columns = {name: found[i][1] for name, i in picked.items()}
    first, length = next((name, len(cells)) for name, cells in columns.items())
    for name, cells in columns.items():
        if len(cells) != length:
            raise ValueError(f"{source}: {name!r} has {len(cells)} values but {first!r} has {length}.")
        require_size(source, rows=length)
        if cells.dtype.kind in "OSU":
            require_size(source, size=sum(len(cell) for cell in cells if isinstance(cell, str | bytes)))
            texts = [own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in cells]
            columns[name] = np.array(texts, dtype=TEXT)
    units = {name: found[i][2] or split_unit(found[i][0])[1] for name, i in picked.items()}
    return Table(source, columns, np.arange(1, length + 1), units)


def _columns(name: str, value: Any, unit: str) -> Iterator[tuple[str, np.ndarray, str]]:
    """Yield a vector by its name, a matrix x as x1, x2, ... and a field as name.field, each with its unit."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    # An array of structs has one for each sample, or else one for each signal.
    structs = isinstance(value, list) and value and all(isinstance(own, dict) for own in value)
    if structs and all(isinstance(cell, str | int | float) for own in value for cell in own.values()):
        value = {field: np.array([own.get(field) for own in value]) for field in value[0]}
    if isinstance(value, list):
        for i, inner in enumerate(value, 1):
            yield from _columns(f"{name}{i}", inner, unit)
    if isinstance(value, dict):
        texts = {field.lower(): own for field, own in value.items() if isinstance(own, str)}
        unit, title = texts.get("unit") or texts.get("units", ""), texts.get("name") or texts.get("label")
        for field, inner in value.items():
            signal = field.lower() in ("data", "values", "value") and bool(name)
            yield from _columns(f"{name}.{field}" if name else field, inner, unit if signal else "")
            # A signal also goes by the name that stands beside its data, or else by its struct's.
            if signal and isinstance(inner, np.ndarray):
                yield from _columns(f"{name}.{title}" if title else name, inner, unit)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmMOSU" and value.size > 1:
        if (array := value.squeeze()).ndim == 1:
            yield name or "col1", array, unit
        elif array.ndim == 2:
            # A log has more samples than signals, so time runs along the longer side.
            signals = array if array.shape[0] < array.shape[1] else array.T
            yield from ((f"{name or 'col'}{i}", own, unit) for i, own in enumerate(signals, 1))
