"""Text files: any common encoding, with commas, semicolons, tabs, bars or spaces between the cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from torchph.data.cells import looks_like_value
from torchph.data.headers import COMMENT, HEAD_ROWS, Header, Row, filled_width, find_header, is_comment
from torchph.data.table import Table, collect, require_size

_SEPARATORS = (",", "\t", ";", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Digits are the same in all of these, so the right one is whichever spells the names that were asked for.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 437, 850, 866)),
    *("mac_roman", "iso8859_2", "koi8_r", "cp932", "gbk", "cp949", "cp950", "euc_jp"),
)
# Between spaces, a quoted text, a date with its time and a name with its unit are each one cell.
_WORD = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\d\S*(?: [AP]M\b)?|[^ \t\n]+(?: [(\[][^\s()\[\]]*[)\]])?)'
)


def read_delimited(source: str, data: bytes, names: Sequence[str], optional: Sequence[str]) -> Table:
    """Read the named columns under whichever encoding and separator make a table that has them."""
    require_size(source, rows=max(data.count(b"\n"), data.count(b"\r")) - HEAD_ROWS)
    encodings = _encodings(source, data, [*names, *optional])
    header, encoding, separator = _layout(source, data, encodings, names)
    body = _Body(source, data, encoding, separator, header)
    table = collect(source, header, body, names, optional, "line")
    table.semicolons = separator == ";"
    if body.unfinished is not None and len(table) and table.rows[-1] == body.unfinished:
        last = next((name for name, i in table.positions.items() if i == len(header.labels) - 1), None)
        table.cut = last if last and _looks_cut(table.columns[last][-50:].tolist()) else None
    return table


def _encodings(source: str, data: bytes, names: Sequence[str]) -> Sequence[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    head = data[:4096].rstrip(b"\0\x1a")
    if head.count(0) > len(head) / 4:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if min(even, odd) < max(even, odd) / 10:
            return ["utf-16-be" if even > odd else "utf-16-le"]
    if sum(byte < 9 for byte in head) > 2 + len(head) / 100:
        raise ValueError(f"{source} is not a text table, nor an xlsx, mat, npz or npy file. Save it as CSV.")
    with suppress(UnicodeDecodeError):
        data.decode()
        return ["utf-8"]
    return _CODE_PAGES[:1] if all(map(str.isascii, names)) else [*_CODE_PAGES, "utf-8"]


def _layout(
    source: str, data: bytes, encodings: Sequence[str], names: Sequence[str]
) -> tuple[Header, str, str]:
    found = []
    for encoding in encodings:
        for separator in _SEPARATORS:
            head: list[Row] = []
            # What is wrong further down is reported once the separator is known.
            with suppress(ValueError):
                head.extend(islice(_rows(source, _lines(data, encoding), separator), HEAD_ROWS))
            if header := find_header(head, names):
                found.append((header, encoding, separator))
        if any(header.matched == len(names) for header, _, _ in found):
            break
    if not found:
        what = "is empty" if not data.strip() else f"has no rows of numbers in its first {HEAD_ROWS} lines"
        raise ValueError(
            f"{source} {what}. A log has a header that names the columns, then one row a sample."
        )
    return max(found, key=lambda layout: layout[0].rank)


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    for line in io.TextIOWrapper(io.BytesIO(data), encoding=encoding, errors="replace"):
        # DOS ends a file with Ctrl-Z, and a logger that loses power leaves zeros.
        line = line.strip("\0\x1a\ufeff")
        # A lone quote in a comment would swallow the lines after it.
        yield line.replace('"', "") if line.count('"') % 2 and COMMENT.match(line) else line


def _rows(source: str, lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    swallowed = re.compile(rf"\n[-+\d][^\n{separator}]*[{separator}] *[-+\d]")
    try:
        for cells in reader:
            yield number, cells
            if reader.line_num > number and any(map(swallowed.search, cells)):
                raise csv.Error
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(f'{source}, line {number} opens a quote (") that it does not close.') from None


class _Body:
    """The rows below the header. `unfinished` is the last line's number if no line end follows it."""

    def __init__(self, source: str, data: bytes, encoding: str, separator: str, header: Header) -> None:
        self.source, self.separator, self.header = source, separator, header
        self.lines = _lines(data, encoding)
        self.unfinished: int | None = None

    def __iter__(self) -> Iterator[Row]:
        width = before = len(self.header.labels)
        for number, cells in islice(
            _rows(self.source, self._watched(), self.separator), self.header.start, None
        ):
            if len(cells) < width and filled_width(cells) and not is_comment(cells) and _is_numeric(cells):
                if number == self.unfinished and len(cells) < before:
                    Table.warn(
                        f"{self.source}, line {number} stops short where the file ends, so it is left out.",
                        "missing_cells",
                    )
                    continue
                if self.separator == " ":
                    raise ValueError(
                        f"{self.source}, line {number} has {len(cells)} cells, but the header has {width}. "
                        "Spaces do not show which one is missing. Write NaN in its place."
                    )
            before = len(cells) or before
            yield number, cells

    def _watched(self) -> Iterator[str]:
        for number, line in enumerate(self.lines, 1):
            self.unfinished = None if line.endswith("\n") else number
            yield line


def _is_numeric(cells: list[str]) -> bool:
    return any(map(looks_like_value, cells[:2])) and not re.search(r"[^\W\d_]{4}", cells[0])


def _looks_cut(cells: list[str]) -> bool:
    """Tell whether the last cell is half a number, or has fewer decimals than every cell above it."""
    *above, last = (cell.strip() for cell in cells)
    if re.search(r"\d[eE][-+]?\Z", last):
        return True
    decimals = [len(re.sub(r"\A[^.,]*[.,]?", "", cell)) for cell in (*above, last) if cell]
    return bool(last) and len(decimals) > 5 and decimals[-1] < min(decimals[:-1])
