"""The columns that were asked of a file, with the file's own row numbers."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property

import numpy as np

from torchph.data.cells import BadCell, decimal_marks, is_missing, looks_like_value, plain_numbers
from torchph.data.clock import is_stamp, stamp_seconds
from torchph.data.headers import Header, Row, filled_width, is_comment, pick_columns
from torchph.errors import DataWarning

MAX_BYTES = 256 * 10**6
MAX_ROWS = 5_000_000

_TEXT = np.dtypes.StringDType()
_CHUNK_ROWS = 65536
# From here on a clock is taken to count from a distant epoch, which leaves a float few digits for the step.
_EPOCH = 1e8
# The usual steps of a slow logger, none of which is a round share of a day.
_MINUTES = (2, 3, 5, 10, 15, 20, 30, 60, 120)
_UNIX_UNITS = {10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|min(imum)?|max(imum)?)\W*", re.IGNORECASE)


@dataclass(kw_only=True)
class Table:
    """Columns by the names they were asked for. Cells stay text until a column is read.

    Attributes:
        source: The file, as messages name it.
        rows: Each row's number in the file, counting from 1.
        row_word: What the file calls a row: "line" or "row".
        units: What the header says of a column's unit, if anything.
        skipped: The empty rows and repeated headers between rows of data.
        widths: How many cells each row has, where rows can end early.
        positions: Each column's place in a row, counting from 0.
        cut: The column whose last cell may have been cut short with the file.
        semicolons: Whether they part the cells, which hints that 1.234 may mean 1234.
    """

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    row_word: str = "row"
    units: dict[str, str] = field(default_factory=dict)
    skipped: Sequence[int] = ()
    widths: np.ndarray | None = None
    positions: dict[str, int] = field(default_factory=dict)
    cut: str | None = None
    semicolons: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int, name: str) -> str:
        return f"{self.source}, {self.row_word} {self.rows[index]}, column {name!r}"

    def written_times(self, name: str) -> list[str]:
        """Return the times as the file has them, except that numbers get a decimal point."""
        cells = self.columns[name]
        if cells.dtype.kind == "m":
            cells = cells / np.timedelta64(1, "s")
        elif cells.dtype == _TEXT and not is_stamp(cells[0]):
            cells = self._plain(cells)
        return [cell.strip() for cell in cells.astype(str if cells.dtype != _TEXT else _TEXT).tolist()]

    def numbers(self, name: str, count: int | None = None) -> np.ndarray:
        """Return a column, or its first `count` cells, with NaN where a reading is missing."""
        cells = self.columns[name][:count].copy()
        if name == self.cut and len(cells) == len(self):
            self.warn(
                f"{self.where(-1, name)}: the file seems to end inside this cell, so it is left out.",
                "missing_cells",
            )
            cells[-1] = ""
        if self.widths is not None and (short := self.widths[:count] <= self.positions[name]).any():
            self.warn(
                f"{self.where(int(short.argmax()), name)}: the line ends before this column, so the reading "
                "counts as missing. Check that the cells before it are in their own columns.",
                "missing_cells",
            )
        with self._naming_cells(name):
            values = self._plain(cells).astype(np.float64)
            if (infinite := np.isinf(values)).any():
                raise BadCell(int(infinite.argmax()), "is infinite. Correct it, or leave the cell empty.")
        return values

    def times(self, name: str) -> np.ndarray:
        """Return a rising clock. Date stamps and Unix times are counted from the first row."""
        cells = self.columns[name]
        with self._naming_cells(name):
            if cells.dtype.kind in "mM":
                times = (cells - cells[0]) / np.timedelta64(1, "s")
            elif cells.dtype == _TEXT and is_stamp(cells[0]):
                times = stamp_seconds(cells.tolist())
                self.units[name] = "s"
            else:
                times = self._counted(self._plain(cells), name)
            if (absent := ~np.isfinite(times)).any():
                raise BadCell(int(absent.argmax()), "is not a time. Fill it in, or delete the row.")
            if (stalled := np.diff(times) <= 0).any():
                i = int(stalled.argmax())
                advice = (
                    "Delete the repeated row or, if the clock is coarser than the steps, give the step as dt."
                    if times[i] == times[i + 1]
                    else "Sort the rows by time, or put separate runs in separate files."
                )
                before = f"{str(cells[i]).strip()!r} in {self.row_word} {self.rows[i]}"
                raise BadCell(i + 1, f"is not later than {before}, but time must increase. {advice}")
        return times

    @staticmethod
    def warn(message: str, cause: str) -> None:
        warnings.warn(DataWarning(message, cause), stacklevel=2)

    def _counted(self, cells: np.ndarray, name: str) -> np.ndarray:
        times = cells.astype(np.float64)
        if len(times) < 2 or not np.isfinite(times).all():
            return times
        # Spreadsheets count days, and these are the years 2000 to 2100.
        minutes = 1440 * np.median(np.diff(times))
        if 36526 < times[0] < 73050 and (minutes < 1.3 or np.isclose(minutes, _MINUTES, rtol=1e-3).any()):
            self.warn(
                f"{self.where(0, name)} looks like a spreadsheet's date, but is read as a plain number. "
                "If it counts days, so does the model. Format the column as dates to get seconds.",
                "time_units",
            )
        if abs(times[0]) < _EPOCH:
            return times
        ticks = next((ticks for ticks in _UNIX_UNITS if 1.2e9 < times[0] / ticks < 2.2e9), 1)
        if ticks > 1:
            self.warn(
                f"{self.where(0, name)} is read as Unix time in {_UNIX_UNITS[ticks]}, and becomes seconds.",
                "time_units",
            )
            self.units[name] = "s"
        exact = [Decimal(str(cell)) for cell in cells.tolist()]
        return np.array([float((time - exact[0]) / ticks) for time in exact])

    def _plain(self, cells: np.ndarray) -> np.ndarray:
        """Return the cells in a form that NumPy casts to float."""
        if cells.dtype.kind in "biuf":
            return cells
        if cells.dtype != _TEXT:
            raise BadCell(0, f"is of type {cells.dtype}, but must be a real number.")
        # Python's float reads 1_0 as ten.
        if not self._may_have_decimal_commas and not (np.strings.find(cells, "_") >= 0).any():
            plain = np.where(cells == "", "nan", cells)
            with suppress(ValueError):
                plain.astype(np.float64)
                return plain
        return np.array(plain_numbers(cells.tolist(), lambda: self._file_marks), dtype=_TEXT)

    @property
    def _texts(self) -> list[np.ndarray]:
        return [cells for cells in self.columns.values() if cells.dtype == _TEXT]

    @cached_property
    def _may_have_decimal_commas(self) -> bool:
        return self.semicolons or any((np.strings.find(cells, ",") >= 0).any() for cells in self._texts)

    @cached_property
    def _file_marks(self) -> set[str]:
        if not self._may_have_decimal_commas:
            return {"."}
        return decimal_marks(cell for cells in self._texts for cell in cells[:_CHUNK_ROWS].tolist())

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


def collect(
    source: str, header: Header, rows: Iterable[Row], names: Sequence[str], optional: Sequence[str], word: str
) -> Table:
    """Keep the named columns of the rows below a header, without comments, empty rows and a footer."""
    positions = pick_columns(source, header.labels, names, optional)
    width, labels = len(header.labels), [label.strip() for label in header.labels]
    chunks, numbers, widths, skipped = [], [], [], []
    chunk: list[str] = []
    end = 0
    for number, cells in rows:
        usual = len(cells) == width and cells[0][-1:].isdigit() and cells[0][0] in "-0123456789"
        if not usual:
            if is_comment(cells):
                continue
            if not filled_width(cells) or [cell.strip("\ufeff ") for cell in cells[:width]] == labels:
                skipped.append(number)
                continue
            if word == "line" and filled_width(cells) > width and not is_comment(cells[width:]):
                raise ValueError(
                    f"{source}, line {number} has {filled_width(cells)} cells, but the header has {width}. "
                    "If the numbers have decimal commas, separate the cells with semicolons or tabs."
                )
        kept = [cells[i] if i < len(cells) else "" for i in positions.values()]
        # A flat list gives the garbage collector nothing to scan.
        chunk += kept
        numbers.append(number)
        widths.append(len(cells))
        if usual or not _is_footer(cells, kept, width):
            end = len(numbers)
        if len(numbers) % _CHUNK_ROWS == 0:
            require_size(source, rows=len(numbers))
            chunks.append(np.array(chunk, dtype=_TEXT))
            chunk = []
    chunks.append(np.array(chunk, dtype=_TEXT))
    grid = np.concatenate(chunks).reshape(-1, len(positions))[:end]
    return Table(
        source=source,
        columns={name: grid[:, i] for i, name in enumerate(positions)},
        rows=np.array(numbers[:end]),
        row_word=word,
        units={name: header.units[i] for name, i in positions.items()},
        skipped=[number for number in skipped if number < numbers[end - 1]] if end else [],
        widths=np.array(widths[:end]) if word == "line" else None,
        positions=positions,
    )


def _is_footer(cells: list[str], kept: list[str], width: int) -> bool:
    """Tell "End of log", totals, or the rest of a longer column that nobody asked for, from a row of data."""
    if _SUMMARY.fullmatch(cells[0].strip()):
        return True
    if any(looks_like_value(cell) and not re.search(r"[^\W\d_]{4}", cell) for cell in kept):
        return False
    return not any(map(str.strip, kept)) or (filled_width(cells) < width and not all(map(is_missing, kept)))
