"""Excel workbooks, whose cells become text, with times as fine as the file holds them."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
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
    with parsing(source, "an Excel workbook"), warnings.catch_warnings():
        # It warns of styles and extensions that it drops, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        pages = [
            page for page in book.worksheets if (sheet or page.title).casefold() == page.title.casefold()
        ]
        if not pages:
            raise ValueError(f"{source} has no sheet {sheet!r}. Its sheets are {_listed(book.worksheets)}.")
        heads = {page: list(islice(_rows(source, page), HEAD_ROWS)) for page in pages}
        found = {page: header for page, head in heads.items() if (header := find_header(head, wanted.names))}
        if not found:
            raise ValueError(
                f"{source} has no rows of numbers. If its cells are formulas, open it in a spreadsheet "
                "and save it, so that it holds their values."
            )
        whole = [page for page, header in found.items() if header.matched == len(wanted.names)]
        whole = [page for page in whole if page.sheet_state == "visible"] or whole
        if len(whole) > 1:
            raise ValueError(
                f"{source} has these columns on several sheets: {_listed(whole)}. "
                f"Name one after the file, as in '{source}#{whole[0].title}'."
            )
        page = whole[0] if whole else max(found, key=lambda page: found[page].rank)
        body = islice(_rows(source, page), found[page].start, None)
        return collect(f"{source}, sheet {page.title!r}", found[page], body, wanted, "row")


def _listed(pages: Sequence[Any]) -> str:
    return ", ".join(repr(page.title) for page in pages)


def _rows(source: str, page: Any) -> Iterator[Row]:
    """Yield the rows of a read-only sheet, and one empty row for each stretch that the file leaves out."""
    size = last = 0
    with parsing(source, "an Excel workbook"), page._get_source() as stream:
        for number, cells in _Parser(stream, page).parse():
            texts = [""] * max((cell["column"] for cell in cells), default=0)
            for cell in cells:
                texts[cell["column"] - 1] = _text(cell["value"])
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
