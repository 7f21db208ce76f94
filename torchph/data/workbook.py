"""Excel workbooks, whose cells become text, with times as fine as the file holds them."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.worksheet._reader import VALUE_TAG, WorkSheetParser

from torchph.data.headers import HEAD_ROWS, Row, Wanted, find_header
from torchph.data.rows import collect
from torchph.data.table import Table, parsing, require_size

_DAY = 86400 * 10**9
_FINE_STAMP = re.compile(r"(.*:\d\d\.\d{4,})Z?")
# Spreadsheets count days from 1900, and no log is dated within its first two months.
_FIRST_DATE = 61


def read_workbook(source: str, data: bytes, wanted: Wanted, sheet: str | None) -> Table:
    """Read the wanted columns from `sheet`, or else from the one sheet that has them."""
    # openpyxl warns of styles and extensions that it drops, which hold no data.
    with parsing(source, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if not (titles := [title for title in pages if (sheet or title).casefold() == title.casefold()]):
        raise ValueError(f"{source} has no sheet {sheet!r}. Its sheets are {', '.join(map(repr, pages))}.")
    heads = {title: list(islice(_rows(source, pages[title]), HEAD_ROWS)) for title in titles}
    found = {title: header for title, head in heads.items() if (header := find_header(head, wanted.names))}
    if not found:
        advice = "If its cells are formulas, open it in a spreadsheet and save it, to store their values."
        raise ValueError(f"{source} has no rows of numbers. {advice}")
    whole = [title for title, header in found.items() if header.matched == len(wanted.names)]
    if len(whole := [title for title in whole if pages[title].sheet_state == "visible"] or whole) > 1:
        raise ValueError(
            f"{source} has these columns on several sheets: {', '.join(map(repr, whole))}. "
            f"Name one after the file, as in '{source}#{whole[0]}'."
        )
    title = max(whole or found, key=lambda title: found[title].rank)
    body = islice(_rows(source, pages[title]), found[title].start, None)
    return collect(f"{source}, sheet {title!r}", found[title], body, wanted)


def _rows(source: str, page: Any) -> Iterator[Row]:
    """Yield the rows of a read-only sheet, and one empty row for each stretch that the file leaves out."""
    size = last = 0
    with parsing(source, "an Excel workbook"), page._get_source() as stream:
        for number, cells in _Parser(stream, page).parse():
            own = {cell["column"]: _text(cell["value"]) for cell in cells}
            texts = [own.get(column + 1, "") for column in range(max(own, default=0))]
            # Any number of cells can refer to one long text.
            require_size(source, size=(size := size + sum(map(len, texts))))
            if number > last + 1:
                yield last + 1, []
            yield (last := number), texts


class _Parser(WorkSheetParser):
    """openpyxl's own rounds every date, time and duration to milliseconds."""

    def __init__(self, stream: Any, page: Any) -> None:
        book = page.parent
        super().__init__(stream, page._shared_strings, data_only=True, epoch=book.epoch)
        self._times, self._durations = book._date_formats, book._timedelta_formats
        self._digits: dict[int, int] = {}

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        if cell["data_type"] == "d" and (stamp := _FINE_STAMP.fullmatch(element.findtext(VALUE_TAG, ""))):
            cell["value"] = stamp[1]
        elif cell["data_type"] == "n" and cell["style_id"] in self._times and cell["value"] is not None:
            try:
                cell["value"] = self._time(cell["value"], cell["column"], cell["style_id"] in self._durations)
            except (OverflowError, ValueError):
                cell["value"] = "#VALUE!"
        return cell

    def _time(self, days: float, column: int, duration: bool) -> float | str:
        """Return the roundest time, down from milliseconds, that could have been written as this number."""
        written = Decimal(repr(days))
        exact = int(written * _DAY)
        # Writers keep from 15 to 17 digits, and drop trailing zeros.
        digits = self._digits[column] = max(self._digits.get(column, 0), len(written.as_tuple().digits))
        slack = _DAY * (10.0 ** (written.adjusted() + 1 - digits) / 2 + 2 * math.ulp(days)) + 1
        candidates = (round(exact, -places) for places in range(6, -1, -1))
        nanoseconds = next(time for time in candidates if abs(time - exact) <= slack)
        seconds, fraction = datetime.timedelta(seconds=nanoseconds // 10**9), nanoseconds % 10**9
        stamp = seconds if 0 <= days < _FIRST_DATE else self.epoch + seconds
        decimals = f".{fraction:09}".removesuffix("000") if fraction else ""
        return nanoseconds / 10**9 if duration else f"{stamp}{decimals}"


def _text(value: object) -> str:
    value = value.total_seconds() if isinstance(value, datetime.timedelta) else value
    text = "" if value is None else str(value)
    # A fourth decimal keeps a true number, 1.234, from being taken for a typed thousand.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
