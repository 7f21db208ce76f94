"""The cells of a worksheet as text, with times as fine as the file holds them."""

import datetime
import math
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from openpyxl.worksheet._reader import VALUE_TAG, WorkSheetParser

from torchph.data.headers import Row
from torchph.data.parsing import parsing
from torchph.data.table import require_size

_DAY = 86400 * 10**9
_FINE_STAMP = re.compile(r"(.*:\d\d\.\d{4,})Z?")
# Spreadsheets count days from 1900, and no log is dated within its first two months.
_FIRST_DATE = 61


def sheet_rows(source: str, page: Any) -> Iterator[Row]:
    """Yield the rows of a read-only sheet, and one empty row for each stretch that the file leaves out."""
    size = last = 0
    for number, texts in _parsed(source, page):
        # Any number of cells can refer to one long text.
        size += sum(map(len, texts))
        require_size(source, size=size)
        if number > last + 1:
            yield last + 1, []
        yield number, texts
        last = number


def _parsed(source: str, page: Any) -> Iterator[Row]:
    with parsing(source, "an Excel workbook"), page._get_source() as stream:
        for number, cells in _Parser(stream, page).parse():
            texts = [""] * max((cell["column"] for cell in cells), default=0)
            for cell in cells:
                texts[cell["column"] - 1] = _text(cell["value"])
            yield number, texts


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
                nanoseconds = self._nanoseconds(cell["value"], cell["column"])
                duration = cell["style_id"] in self._durations
                cell["value"] = nanoseconds / 10**9 if duration else self._stamp(nanoseconds)
            except (OverflowError, ValueError):
                cell["value"] = "#VALUE!"
        return cell

    def _nanoseconds(self, days: float, column: int) -> int:
        """Return the roundest time, down from milliseconds, that could have been written as this number."""
        written = Decimal(repr(days))
        exact = int(written * _DAY)
        # Writers keep from 15 to 17 digits, and drop trailing zeros.
        digits = self._digits[column] = max(self._digits.get(column, 0), len(written.as_tuple().digits))
        slack = _DAY * (10.0 ** (written.adjusted() + 1 - digits) / 2 + 2 * math.ulp(days)) + 1
        candidates = (round(exact, -places) for places in range(6, -1, -1))
        return next(time for time in candidates if abs(time - exact) <= slack)

    def _stamp(self, nanoseconds: int) -> str:
        seconds, fraction = divmod(nanoseconds, 10**9)
        decimals = f".{fraction:09}".removesuffix("000") if fraction else ""
        if 0 <= nanoseconds < _FIRST_DATE * _DAY:
            return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{decimals}"
        return f"{self.epoch + datetime.timedelta(seconds=seconds)}{decimals}"


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    text = str(value)
    # A fourth decimal keeps a true number, 1.234, from being taken for a typed thousand.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
