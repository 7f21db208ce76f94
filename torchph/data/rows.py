"""The rows of data below a header, among comments, messages, further headers and a footer."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from torchph.data.cells import is_word, looks_like_value
from torchph.data.headers import Header, Row, Wanted, filled_width, is_comment, matches, pick_columns
from torchph.data.table import TEXT, Table, require_size, warn
from torchph.data.units import split_unit

_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|mean|average|min(imum)?|max(imum)?)\W*", re.IGNORECASE)
_TOO_MANY = "With decimal commas, separate the cells with semicolons or tabs."
_TOO_FEW = "Spaces do not show which one is missing. Write NaN in its place."


def collect(source: str, header: Header, rows: Iterator[Row], wanted: Wanted, separator: str = "") -> Table:
    """Keep the wanted columns. Rows of text have a `separator`."""
    first, labels, word = next(rows, (0, [""])), header.labels, "line" if separator else "row"
    places = pick_columns(source, labels, wanted, words=any(map(is_word, first[1])))
    units = {name: header.units[i] for name, i in places.items()}
    # A flat list gives the garbage collector nothing to scan.
    flat, numbers, chunks, skipped, short, end = list[str](), list[int](), [], [], None, 0
    # After a break, rows that open with a word may be settings above a new header, or a footer.
    doubtful: int | None = None
    for number, cells in chain([first], rows):
        kept = [cells[i] if i < len(cells) else "" for i in places.values()]
        usual = len(cells) == len(labels) and cells[0][-1:].isdigit() and cells[0][0] in "-0123456789"
        opens = False
        if not usual or doubtful is not None:
            if is_comment(cells):
                continue
            opens = bool(cells) and is_word(cells[0]) and not is_word(first[1][0])
            if not all(map(looks_like_value, kept)) and _is_text(cells, first[1], opens):
                if all(matches(name, cells) for name in places):
                    labels = cells[: filled_width(cells)]
                    places = pick_columns(source, labels, Wanted(list(places)))
                    if any(split_unit(labels[i])[1] not in ("", units[name]) for name, i in places.items()):
                        raise ValueError(f"{source}, {word} {number} changes a unit. Split the file there.")
                    if doubtful is not None:
                        del flat[len(flat) - (len(numbers) - doubtful) * len(places) :], numbers[doubtful:]
                skipped.append(number)
                doubtful = len(numbers) if doubtful is None else doubtful
                continue
            if separator and not (opens and doubtful is not None):
                long = filled_width(cells) > len(labels) and not is_comment(cells[len(labels) :])
                if long or (separator == " " and 0 < len(cells) < len(labels) and not is_word(cells[0])):
                    raise ValueError(
                        f"{source}, line {number} has {filled_width(cells)} cells, but the header has "
                        f"{len(labels)}. {_TOO_MANY if long else _TOO_FEW}"
                    )
                short = short or next(((number, name) for name, i in places.items() if i >= len(cells)), None)
        flat += kept
        numbers.append(number)
        if not opens or (wanted.time and looks_like_value(kept[0])):
            doubtful = None
        if doubtful is None and (usual or (any(map(str.strip, kept)) and not _SUMMARY.fullmatch(cells[0]))):
            end = len(numbers)
        if len(flat) > 2**18 and doubtful is None:
            require_size(source, rows=len(numbers))
            chunks.append(np.array(flat, dtype=TEXT))
            flat = []
    grid = np.concatenate([*chunks, np.array(flat, dtype=TEXT)]).reshape(-1, len(places))[:end]
    last = numbers[end - 1] if end else 0
    if short and short[0] <= last:
        warn(
            f"{source}, line {short[0]}, column {short[1]!r}: the line ends before this column, so the "
            "reading counts as missing. Check that the cells before it are in their own columns."
        )
    columns, skipped = dict(zip(places, grid.T, strict=True)), [number for number in skipped if number < last]
    return Table(source, columns, np.array(numbers[:end]), units, separator, skipped, header.preamble)


def _is_text(cells: list[str], data: list[str], opens: bool) -> bool:
    """Tell an empty row, a header or a message from a row like `data`, even one with a bad cell."""
    values, words = sum(map(looks_like_value, cells)), sum(map(is_word, cells))
    if not values:
        return not filled_width(cells) or (words > 0 and len(data) > 1)
    return words >= values and (words > values and opens if len(cells) == len(data) else values == 1 or opens)
