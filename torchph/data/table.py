"""The columns that were asked of a file, with the file's own row numbers."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchph.data.cells import BadCell, decimal_marks, plain_numbers
from torchph.data.clock import as_stamps, counted_seconds, stamp_seconds, without_daylight_saving
from torchph.errors import DataWarning

MAX_BYTES = 256 * 10**6
MAX_ROWS = 5_000_000
TEXT = np.dtypes.StringDType()


@dataclass(kw_only=True)
class Table:
    """Columns by the names they were asked for. Cells stay text until a column is read.

    Attributes:
        source: The file, as messages name it.
        rows: Each row's number in the file, counting from 1.
        row_word: What the file calls a row: "line" or "row".
        units: What the header says of a column's unit, if anything.
        skipped: The empty rows, messages and repeated headers between rows of data.
        preamble: The settings that the file states above its data, one to a line.
        semicolons: Whether they part the cells, which hints that 1.234 may mean 1234.
        clocks: The columns of times that have been read.
        dated: The column of times that has become seconds, whatever its label says.
    """

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    row_word: str = "row"
    units: dict[str, str] = field(default_factory=dict)
    skipped: Sequence[int] = ()
    preamble: str = ""
    semicolons: bool = False
    clocks: dict[str, np.ndarray] = field(default_factory=dict)
    dated: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int, name: str) -> str:
        return f"{self.source}, {self.row_word} {self.rows[index]}, column {name!r}"

    def written_times(self, name: str) -> list[str]:
        """Return the times as the file has them, except that numbers get a decimal point."""
        cells = self.columns[name]
        if cells.dtype.kind == "m":
            cells = cells / np.timedelta64(1, "s")
        elif cells.dtype == TEXT and not as_stamps(cells[:1]):
            cells = self._plain(cells)
        return [cell.strip() for cell in cells.astype(str if cells.dtype != TEXT else TEXT).tolist()]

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
            i = int(stalled.argmax())
            advice = (
                "The two rows disagree. If the clock is coarser than the steps, give the step as dt."
                if times[i] == times[i + 1]
                else "Sort the rows by time, or put separate runs in separate files."
            )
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
                times = (cells - cells[0]) / np.timedelta64(1, "s")
                starts = cells[:1].astype("M8[us]").tolist() if cells.dtype.kind == "M" else []
            elif stamps := as_stamps(cells):
                times, starts = stamp_seconds(stamps)
            else:
                times, kind, starts = counted_seconds(self._plain(cells), self.units.get(name, ""))
            if (absent := ~np.isfinite(times)).any():
                raise BadCell(int(absent.argmax()), "is not a time. Fill it in, or delete the row.")
        if kind or cells.dtype.kind in "mM" or stamps:
            self.units[name], self.dated = "s", name
        if kind:
            warn(f"{self.where(0, name)} is read as {kind}, and becomes seconds.", "time_units")
        if starts:
            times = without_daylight_saving(times, starts, lambda row: self.where(row, name))
        return self.clocks.setdefault(name, times)

    def _plain(self, cells: np.ndarray) -> np.ndarray:
        """Return the cells in a form that NumPy casts to float."""
        if cells.dtype.kind in "biuf":
            return cells
        if cells.dtype != TEXT:
            raise BadCell(0, f"is of type {cells.dtype}, but must be a real number.")
        # Python's float reads 1_0 as ten.
        if not self._may_have_decimal_commas and not (np.strings.find(cells, "_") >= 0).any():
            plain = np.where(cells == "", "nan", cells)
            with suppress(ValueError):
                plain.astype(np.float64)
                return plain
        return np.array(plain_numbers(cells.tolist(), lambda: self._file_marks), dtype=TEXT)

    @property
    def _texts(self) -> list[np.ndarray]:
        return [cells for cells in self.columns.values() if cells.dtype == TEXT]

    @cached_property
    def _may_have_decimal_commas(self) -> bool:
        return self.semicolons or any((np.strings.find(cells, ",") >= 0).any() for cells in self._texts)

    @cached_property
    def _file_marks(self) -> set[str]:
        if not self._may_have_decimal_commas:
            return {"."}
        return decimal_marks(cell for cells in self._texts for cell in cells[:65536].tolist())

    @contextmanager
    def _naming_cells(self, name: str) -> Iterator[None]:
        try:
            yield
        except BadCell as bad:
            cell = str(self.columns[name][bad.index]).strip()
            shown = repr(cell[:60]) if cell else "the empty cell"
            raise ValueError(f"{self.where(bad.index, name)}: {shown} {bad.reason}") from None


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
