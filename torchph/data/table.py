"""The columns that were asked of a file, with the file's own row numbers."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchph.data import clock
from torchph.data.cells import BadCell, decimal_marks, plain_numbers
from torchph.errors import DataWarning

MAX_BYTES = 256 * 10**6
MAX_ROWS = 5_000_000
TEXT = np.dtypes.StringDType()


@dataclass
class Table:
    """Columns by the names they were asked for. Cells stay text until a column is read.

    Attributes:
        source: The file, as messages name it.
        rows: Each row's number in the file, counting from 1.
        units: What the header says of a column's unit, if anything.
        separator: What parts the cells, if the file is text.
        skipped: The empty rows, messages and repeated headers between rows of data.
        preamble: The settings that the file states above its data, one to a line.
        clocks: The columns of times that have been read.
        dated: The column of times that has become seconds, whatever its label says.
    """

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    units: dict[str, str]
    separator: str = ""
    skipped: Sequence[int] = ()
    preamble: str = ""
    clocks: dict[str, np.ndarray] = field(default_factory=dict)
    dated: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def row_word(self) -> str:
        return "line" if self.separator else "row"

    def where(self, index: int, name: str) -> str:
        return f"{self.source}, {self.row_word} {self.rows[index]}, column {name!r}"

    def written_times(self, name: str) -> list[str]:
        """Return the times as the file has them, except that numbers get a decimal point."""
        cells = self.columns[name]
        cells = cells / np.timedelta64(1, "s") if cells.dtype.kind == "m" else cells
        cells = self._plain(cells) if cells.dtype == TEXT and not clock.as_stamps(cells) else cells
        return [str(cell).strip() for cell in cells]

    def numbers(self, name: str, count: int | None = None) -> np.ndarray:
        """Return a column, or its first `count` cells, with NaN where a reading is missing."""
        with self._naming_cells(name):
            values = self._plain(self.columns[name][:count]).astype(np.float64)
            if (infinite := np.isinf(values)).any():
                raise BadCell(int(infinite.argmax()), "is infinite. Correct it, or leave the cell empty.")
        return values

    def times(self, name: str) -> np.ndarray:
        """Return a column of times, which must rise."""
        times, cells = self.clock(name), self.columns[name]
        if (stalled := np.diff(times) <= 0).any():
            i, advice = stalled.argmax(), "Sort the rows by time, or put separate runs in separate files."
            if times[i] == times[i + 1]:
                advice = "The two rows disagree. If the clock is coarser than the steps, give the step as dt."
            before = f"{str(cells[i]).strip()!r} in {self.row_word} {self.rows[i]}"
            with self._naming_cells(name):
                raise BadCell(i + 1, f"is not later than {before}, but time must increase. {advice}")
        return times

    def clock(self, name: str) -> np.ndarray:
        """Return a column as times. Dates and Unix times become seconds from the first row."""
        if name in self.clocks:
            return self.clocks[name]
        cells, kind = self.columns[name], ""
        with self._naming_cells(name):
            if cells.dtype.kind in "mM":
                times, starts = clock.array_seconds(cells)
            elif stamps := clock.as_stamps(cells):
                times, starts = clock.stamp_seconds(stamps)
            else:
                times, kind, starts = clock.counted_seconds(self._plain(cells), self.units.get(name, ""))
            if (absent := ~np.isfinite(times)).any():
                raise BadCell(int(absent.argmax()), "is not a time. Fill it in, or delete the row.")
        if kind or cells.dtype.kind in "mM" or stamps:
            self.units[name], self.dated = "s", name
        if kind:
            warn(f"{self.where(0, name)} is read as {kind}, and becomes seconds.", "time_units")
        times = clock.without_daylight_saving(times, starts, lambda row: self.where(row, name))
        return self.clocks.setdefault(name, times)

    def _plain(self, cells: np.ndarray) -> np.ndarray:
        """Return the cells in a form that NumPy casts to float."""
        if cells.dtype.kind in "biuf":
            return cells
        if cells.dtype != TEXT:
            raise BadCell(0, f"is of type {cells.dtype}, but must be a real number.")
        # Python's float reads 1_0 as ten.
        if self._marks == {"."} and not (np.strings.find(cells, "_") >= 0).any():
            with suppress(ValueError):
                (plain := np.where(cells == "", "nan", cells)).astype(np.float64)
                return plain
        return np.array(list(plain_numbers(cells.tolist(), self._marks)), dtype=TEXT)

    @cached_property
    def _marks(self) -> set[str]:
        """The file's decimal marks. Semicolons between its cells hint that 1.234 may mean 1234."""
        sample = [cell for own in self.columns.values() if own.dtype == TEXT for cell in own[:65536].tolist()]
        return decimal_marks(set(sample)) if self.separator == ";" or "," in "".join(sample) else {"."}

    @contextmanager
    def _naming_cells(self, name: str) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            index, reason = bad.args
            shown = repr(cell[:60]) if (cell := str(self.columns[name][index]).strip()) else "the empty cell"
            raise ValueError(f"{self.where(index, name)}: {shown} {reason}") from None


def require_size(source: str, *, size: int = 0, rows: int = 0) -> None:
    """Refuse a file that holds more than the limits, packed or not."""
    if size > MAX_BYTES or rows > MAX_ROWS:
        limit = f"{MAX_BYTES // 10**6} MB" if size > MAX_BYTES else f"{MAX_ROWS:,} rows"
        raise ValueError(
            f"{source} holds more than {limit}, which is the limit for one log. Split it into several logs, "
            "or pass memory-mapped arrays to torchph.Samples in Python."
        )


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Raise a ValueError for any failure in the block: libraries meet damage with every sort of exception."""
    try:
        yield
    except ModuleNotFoundError as error:
        extra = {"h5py": "hdf5", "pyarrow": "parquet"}.get(str(error.name).partition(".")[0])
        raise ValueError(f"{source} is {kind}. Install {error.name}, or torchph's extra [{extra}].") from None
    except Exception as error:
        if str(error).startswith(source):
            raise
        raise ValueError(f"{source} is damaged, or is not {kind}: {error}") from error


def warn(message: str, cause: str = "missing_cells") -> None:
    warnings.warn(DataWarning(message, cause), stacklevel=2)
