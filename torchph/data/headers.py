"""Finding the header among a file's first rows, and the columns that were asked for in it."""

import difflib
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from torchph.data.cells import is_missing, looks_like_value
from torchph.data.units import folded, same_signal, split_unit

# A row's number in its file, counting from 1, and its cells.
Row = tuple[int, list[str]]

HEAD_ROWS = 1000
COMMENT = re.compile(r"\s*(#+|%+|//|!)\s*")


class Wanted(NamedTuple):
    """The columns that a file must have, those that it may have, and which of them is the time."""

    names: Sequence[str]
    optional: Sequence[str] = ()
    time: str | None = None


class MissingColumn(ValueError):
    """A file lacks the column `name`. It has `labels`, which are given only if its cells hold words too."""

    def __init__(self, message: str, name: str = "", labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.name, self.labels = name, labels


class Header(NamedTuple):
    """One way to read a file's first rows, whose data begins at `start`. The highest `rank` is right."""

    rank: tuple[float, ...]
    labels: list[str]
    units: list[str]
    start: int
    matched: int
    preamble: str


def is_comment(cells: Sequence[str]) -> bool:
    """A spreadsheet's #N/A is a cell, though it begins like a comment."""
    return bool(cells and COMMENT.match(cells[0])) and not is_missing(cells[0])


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that holds anything."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i].strip()), 0)


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """Return the columns called `name`. The field of a struct also answers to its last name."""
    ending = "." + folded(name).strip("/").replace("/", ".")
    fields = (i for i, label in enumerate(labels) if f".{folded(label)}".endswith(ending))
    return same_signal(name, labels) or list(fields)


def pick_columns(
    source: str, labels: Sequence[str], wanted: Wanted, *, words: bool = False, hint: str = ""
) -> dict[str, int]:
    """Return each name's column, or raise if it has none, has several, or shares one."""
    picked: dict[str, int] = {}
    names = dict.fromkeys([*wanted.names, *wanted.optional])
    for name in names:
        found = matches(name, labels)
        if len(found) > 1:
            rivals = " and ".join(f"{labels[i].strip()!r} (column {i + 1})" for i in found)
            raise ValueError(f"{source}: {name!r} could be {rivals}. Rename one, or give the exact name.")
        # A log of nothing but its time is no log.
        needed = name in wanted.names or (name == list(names)[-1] and set(picked) <= {wanted.time})
        if not needed and (not found or found[0] in picked.values()):
            continue
        if not found:
            raise MissingColumn(_no_such_column(source, name, labels) + hint, name, labels if words else ())
        if twin := next((other for other, column in picked.items() if column == found[0]), None):
            raise ValueError(f"{source}: {twin!r} and {name!r} would both be column {found[0] + 1}.")
        picked[name] = found[0]
    return picked


def find_header(rows: Sequence[Row], names: Sequence[str]) -> Header | None:
    """Return the row that holds most of `names` and has the shape of the data below it, if there is data."""
    cells = [row for _, row in rows]
    found, run = [], 0
    for i, row in enumerate(cells):
        filled = [cell for cell in row if not is_missing(cell)]
        numeric = bool(filled) and not is_comment(row) and all(map(looks_like_value, filled))
        counting = len(filled) > 1 and filled == [str(k) for k in range(len(filled))]
        # pandas labels unnamed columns 0, 1, 2, which only the names asked for can tell from data.
        if numeric and not (counting and not run and set(names) <= set(filled)):
            if not run:
                # Rows above it are data too if they have words beside the numbers, such as settings.
                shape = [slice(k, k + 1) for k, cell in enumerate(row) if not is_missing(cell)]
                while i and shape[0].start and all(looks_like_value("".join(cells[i - 1][k])) for k in shape):
                    i -= 1
                found.append(_header([f"col{k + 1}" for k in range(len(row))], cells, i, names, trust=0))
            run += 1
        elif filled:
            trust = 1 if is_comment(row) else 2
            found += [_header(labels, cells, i + 1, names, trust=trust) for labels in _readings(row)]
            run = run if trust == 1 else 0
        if any(header and header.matched == len(names) and i > header.start + 20 for header in found):
            break
    return max(filter(None, found), key=lambda header: header.rank, default=None)


def _readings(row: list[str]) -> list[list[str]]:
    """Return a row as it stands, or else the ways to read a header that is written as a comment."""
    if not is_comment(row):
        return [row]
    bare = [COMMENT.sub("", row[0], count=1), *row[1:]]
    first, *rest = bare[not bare[0] :] or [""]
    _, colon, name = first.partition(":")
    return [bare, [first, *rest], [name.strip(), *rest] if name.strip() else rest if colon else bare]


def _header(
    labels: list[str], cells: list[list[str]], below: int, names: Sequence[str], *, trust: int
) -> Header | None:
    hits = [found[0] for name in names if (found := matches(name, labels))]
    columns = hits or range(len(labels))
    stop = min(len(cells), below + 50)
    start = next((i for i in range(below, stop) if _is_data(cells[i], columns)), None)
    if start is None:
        return None
    width = filled_width(labels)
    body = [row for row in cells[start : start + 20] if filled_width(row) and not is_comment(row)]
    fit = sum(filled_width(row) <= width <= len(row) for row in body) / len(body)
    # Under the wrong separator, a title can hold every name while the data stays in one piece.
    matched = len(hits) if width == 1 or any(len(row) > 1 for row in body) else 0
    between = next((row for row in cells[below:start] if filled_width(row) and not is_comment(row)), [])
    pairs = list(zip_longest(labels, between[: len(labels)], fillvalue=""))
    units = [split_unit(label)[1] or under.strip(" ()[]") for label, under in pairs]
    preamble = "\n".join(map("\t".join, [*cells[:below], *pairs]))
    rank = (matched, width > 1 and fit, fit, trust, width)
    return Header(rank, labels[:width], units, start, matched, preamble)


def _is_data(row: list[str], columns: Sequence[int]) -> bool:
    if is_comment(row):
        return False
    cells = [row[i].strip() for i in columns if i < len(row) and not is_missing(row[i])]
    # In a row of units, 1 and 1/s are units too.
    if cells and not looks_like_value(cells[0]):
        cells = [cell for cell in cells if not re.fullmatch(r"1(/\D.*)?", cell)]
    return any(map(looks_like_value, cells))


def _no_such_column(source: str, name: str, labels: Sequence[str]) -> str:
    known = [label.strip()[:40] for label in labels if label.strip()]
    listed = ", ".join(map(repr, known[:30])) + (", ..." if len(known) > 30 else "")
    if all(label == f"col{k}" for k, label in enumerate(known, 1)):
        return f"{source} has no column {name!r}. It has no header, so its columns are called {listed}."
    close = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    hint += " The file is not UTF-8, so some letters are lost. Save it as UTF-8." * ("\ufffd" in listed)
    return f"{source} has no column {name!r}. Its columns are {listed}.{hint}"
