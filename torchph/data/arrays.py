"""Users' arrays become checked tensors here."""

import math
import warnings
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchph.data.clock import array_seconds, without_daylight_saving

# A NumPy array, a pandas table or column, a tensor, or nested lists of numbers.
Array: TypeAlias = Any


def as_tensor(value: Array, name: str) -> Tensor:
    """Return a real tensor. Float tensors and float memory maps are shared; the rest become float64."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} is complex. Give real numbers.")
        return value if value.is_floating_point() else value.double()
    if isinstance(value, np.memmap) and value.dtype in (np.float32, np.float64) and min(value.strides) >= 0:
        # Nothing here writes to the data, so a read-only map is safe to share.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return torch.from_numpy(value)
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype == object and hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def as_columns(value: Array, name: str) -> Tensor:
    """Return a tensor of shape (..., rows, columns). A 1-D array is one column."""
    tensor = as_tensor(value, name)
    if tensor.ndim == 0:
        raise ValueError(f"{name} is a single number. Give one row for each sample.")
    return tensor[:, None] if tensor.ndim == 1 else tensor


def as_table(value: Array, name: str) -> Tensor:
    """Return a finite tensor of shape (rows, columns)."""
    table = as_columns(value, name)
    if table.ndim != 2:
        raise ValueError(f"{name} has shape {tuple(table.shape)}, but must be (samples, columns).")
    require_finite(table, name)
    return table


def batch_shape(*tables: Tensor) -> torch.Size:
    """Broadcast all axes but the last. `torch.broadcast_shapes` would take a second to import SymPy."""
    return torch.broadcast_tensors(*(table[..., :0] for table in tables))[0].shape[:-1]


def all_finite(values: Tensor) -> bool:
    """A sum is finite only if all its terms are, and is far quicker than a look at each."""
    return math.isfinite(values.detach().sum()) or bool(values.isfinite().all())


def require_finite(table: Tensor, name: str, *, allow_missing: bool = False) -> None:
    """Raise at the first cell of (..., rows, columns) that is infinite, or NaN unless that is allowed."""
    if math.isfinite(table.detach().sum()):
        return
    # Unlike `isfinite`, these make no copy of a table that may be larger than the memory.
    bad = table.isposinf() | table.isneginf() | (not allow_missing and table.isnan())
    if bad.any():
        *_, row, column = where = np.unravel_index(int(bad.byte().argmax()), bad.shape)
        raise ValueError(
            f"{name} is {'NaN' if table[where].isnan() else 'infinite'} in row {row}, column {column} "
            "(counting from 0). Correct that value or drop the row."
        )


def checked_delay(given: Array, n_inputs: int) -> Tensor:
    """Return one delay for each input, from one number or several."""
    delay = as_tensor(0.0 if given is None else given, "delay").detach()
    if (shape := tuple(delay.shape)) not in ((), (1,), (n_inputs,)):
        raise ValueError(f"delay has shape {shape}, but the model has {n_inputs} inputs. Give one for each.")
    if not (delay.isfinite() & (delay >= 0)).all():
        raise ValueError(f"delay must be a finite time that is not negative, not {delay.tolist()}.")
    if delay.any() and not n_inputs:
        raise ValueError("The model has no inputs, so it cannot have a delay.")
    return delay.expand(n_inputs).clone()


def is_clock(t: Array) -> bool:
    """Tell whether t holds dates or durations, rather than numbers."""
    return getattr(getattr(t, "dtype", None), "kind", None) in ("m", "M")


def as_times(t: Array) -> Tensor:
    """Return strictly increasing times (T,). Date stamps and durations become seconds from the first."""
    if is_clock(t):
        zoned = hasattr(t.dtype, "tz")
        t, starts = array_seconds(np.asarray(t, "M8[ns]" if zoned else None))
        t = t if zoned or t.ndim > 1 else without_daylight_saving(t, starts, "t, row {}".format)
    times = as_tensor(t, "t")
    if times.ndim == 2 and times.shape[1] == 1:
        times = times[:, 0]
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"t has shape {tuple(times.shape)}, but must be one column of times.")
    require_finite(times[:, None], "t")
    if (stalled := times.diff() <= 0).any():
        row = int(stalled.nonzero()[0]) + 1
        raise ValueError(
            f"t must increase, but goes from {times[row - 1].item()!r} to {times[row].item()!r} in row "
            f"{row} (counting from 0). Sort the rows, or give separate runs as a list of logs."
        )
    return times
