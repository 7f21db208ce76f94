"""Excel workbooks."""

import io
import warnings
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from torchph.data.headers import HEAD_ROWS, find_header
from torchph.data.parsing import parsing
from torchph.data.table import Table, collect


def read_workbook(
    source: str, data: bytes, names: Sequence[str], optional: Sequence[str], sheet: str | None
) -> Table:
    """Read the named columns from `sheet`, or else from the one sheet that has them."""
    import openpyxl

    from torchph.data.sheets import sheet_rows

    with parsing(source, "an Excel workbook"), warnings.catch_warnings():
        # It warns of styles and extensions that it drops, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        pages = [
            page for page in book.worksheets if sheet is None or page.title.casefold() == sheet.casefold()
        ]
        if not pages:
            raise ValueError(f"{source} has no sheet {sheet!r}. Its sheets are {_listed(book.worksheets)}.")
        headers = {
            page: find_header(list(islice(sheet_rows(source, page), HEAD_ROWS)), names) for page in pages
        }
        found = {page: header for page, header in headers.items() if header}
        if not found:
            raise ValueError(
                f"{source} has no rows of numbers. If its cells are formulas, open it in a spreadsheet "
                "and save it, so that it holds their values."
            )
        whole = [page for page, header in found.items() if header.matched == len(names)]
        whole = [page for page in whole if page.sheet_state == "visible"] or whole
        if len(whole) > 1:
            raise ValueError(
                f"{source} has these columns on several sheets: {_listed(whole)}. "
                f"Name one after the file, as in '{source}#{whole[0].title}'."
            )
        page = whole[0] if whole else max(found, key=lambda page: found[page].rank)
        body = islice(sheet_rows(source, page), found[page].start, None)
        return collect(f"{source}, sheet {page.title!r}", found[page], body, names, optional, "row")


def _listed(pages: Sequence[Any]) -> str:
    return ", ".join(repr(page.title) for page in pages)
