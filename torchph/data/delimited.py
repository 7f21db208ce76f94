"""Text files, with commas, semicolons, tabs, bars or spaces between the cells, or a label on each value."""

import csv
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from torchph.data.cells import looks_like_value
from torchph.data.headers import COMMENT, HEAD_ROWS, Header, Row, Wanted, find_header
from torchph.data.rows import collect
from torchph.data.table import Table, require_size, warn

# Between spaces, a quoted text, a date with its time and a name with its unit are each one cell.
_WORD = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\d\S*(?: [AP]M\b)?|[^ \t\n]+(?: [(\[][^\s()\[\]]*[)\]])?)'
)
# As in t:0.02,pwm:1.5 or t=0.02 pwm=1.5. A label has spaces only where a separator shows its start.
_LABELLED = re.compile(
    r'(?:(?:^|[,;|\t{]) *"?([^\W\d][^:=,;|\t"]{0,60}?)|\b([^\W\d][^\s:=,;|]{0,60}))"? *[:=] *"?'
    r'((?:[^\s,;|"}]|,(?=\d)| (?=\d+:\d\d))*)'
)
_MOST_LABELS = 200


def read_delimited(source: str, data: bytes, wanted: Wanted) -> Table:
    """Read the wanted columns under whichever separator makes a table that has them."""
    # JSON's rule tells UTF-8, UTF-16 and UTF-32 apart. In any other encoding, digits and ASCII still read.
    text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace").read()
    # DOS ends a file with Ctrl-Z, and a logger that loses power leaves zeros.
    text = text.strip("\0\x1a")
    require_size(source, rows=text.count("\n") - HEAD_ROWS)
    if len(re.findall("[\0-\b\x0e-\x19]", sample := text[:4096])) > 2 + len(sample) / 100:
        raise ValueError(f"{source} is not a text table, nor in any other known format. Save it as CSV.")
    opening, found = list(islice(_lines(text), HEAD_ROWS)), list[tuple[Header, str, list[Row]]]()
    for separator in ",\t;| :":
        head = _readable(iter(opening), separator)
        # Settings above a table look like labelled values too.
        least = max((own.matched for own, _, _ in found), default=0) if separator == ":" else -1
        if (header := find_header(head, wanted.names or wanted.optional)) and header.matched > least:
            found.append((header, separator, head))
    if not found:
        what = "is empty" if not text.strip() else f"has no rows of numbers in its first {HEAD_ROWS} lines"
        raise ValueError(f"{source} {what}. A log has a header of names, then one row for each sample.")
    header, separator, head = max(found, key=lambda layout: layout[0].rank)
    # R puts a name in quotes before each row, and none above them in the header.
    number, cells = head[header.start]
    if len(cells) == len(header.labels) + 1 and cells[-1] and re.match(r'"[^"]*".[^"]', opening[number - 1]):
        header = header._replace(labels=["", *header.labels], units=["", *header.units])
    *whole, last = text[-16384:].split("\n")[-50:]
    if whole and last and _is_cut([row for _, row in _readable(iter([*whole, last]), separator) if row]):
        text, number = text.removesuffix(last), text.count("\n") + 1
        warn(f"{source}, line {number} stops short where the file ends, so it is left out.")
    rows = islice(_rows(source, _lines(text), separator), header.start, None)
    return collect(source, header, rows, wanted, separator)


def _lines(text: str) -> Iterator[str]:
    for found in re.finditer(r".*\n|.+", text):
        line = found[0].lstrip("\0\x1a\ufeff")
        # A lone quote in a comment would swallow the lines after it.
        yield line.replace('"', "") if line.count('"') % 2 and COMMENT.match(line) else line


def _readable(lines: Iterator[str], separator: str) -> list[Row]:
    """Return the rows up to any fault, which is reported once the separator is known."""
    rows: list[Row] = []
    with suppress(ValueError):
        rows.extend(_rows("", lines, separator))
    return rows


def _rows(source: str, lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == ":":
        yield from _labelled(lines)
        return
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    swallowed = re.compile(rf"\n[-+\d][^\n{separator}]*[{separator}] *[-+\d]")
    try:
        for cells in reader:
            yield number, cells
            if reader.line_num > number and any(map(swallowed.search, cells)):
                raise csv.Error
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(f'{source}, line {number} opens a quote (") that it does not close.') from None


def _labelled(lines: Iterator[str]) -> Iterator[Row]:
    """Yield a header of the labels in the first lines, then a row that ends wherever a label comes again."""
    pairs = (() if COMMENT.match(line) else _LABELLED.findall(line) for line in lines)
    records = enumerate(({(a or b).strip(): value for a, b, value in own} for own in pairs), 1)
    head = list(islice(records, HEAD_ROWS))
    numeric = (label for _, record in head for label, value in record.items() if looks_like_value(value))
    yield 0, (labels := list(dict.fromkeys(numeric))[:_MOST_LABELS])
    start, row = 0, dict[str, str]()
    for number, record in chain(head, records, [(0, dict.fromkeys(labels, ""))]):
        if row.keys() & record.keys():
            yield start, [row.pop(label, "") for label in labels]
        start = start if row else number
        row |= {label: record[label] for label in labels if label in record}


def _is_cut(rows: list[list[str]]) -> bool:
    """Tell whether the last row has fewer cells than the one above, or fewer decimals than all above it."""
    if len(rows) < 2 or not looks_like_value(rows[-1][0]):
        return False
    ends = [row[-1].strip() for row in rows if looks_like_value(row[-1])]
    *above, last = [len(re.sub(r"\A[^.,]*[.,]?", "", cell)) for cell in ends] or [0]
    half = re.search(r"\d[eE][-+]?\Z", rows[-1][-1]) or (len(above) > 4 and last < min(above))
    return len(rows[-1]) < len(rows[-2]) or bool(half and looks_like_value(rows[-1][-1]))
